"""Libraries that only some formats need."""

import importlib
from types import ModuleType

from gmrfdask._errors import InputError


def import_extra(module: str, extra: str, reason: str) -> ModuleType:
    """Import a module, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{reason}, which needs {module}. Run: pip install 'gmrfdask[{extra}]'"
        ) from error
