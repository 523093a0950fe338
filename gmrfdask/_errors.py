"""The one error and the one warning that the library raises."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class GmrfWarning(UserWarning):
    """A result was produced but is doubtful. The result's ``warnings`` keeps the message."""


def warn(message: str) -> None:
    """Issue a GmrfWarning that points at the caller's own line."""
    depth, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, GmrfWarning, stacklevel=depth)


class WarningLog:
    """Collects the warnings about one result, and issues each new one unless told to be quiet."""

    def __init__(self, known: Iterable[str] = (), *, quiet: bool = False) -> None:
        self.messages = tuple(dict.fromkeys(known))
        self._quiet = quiet

    def keep(self, *messages: str) -> None:
        """Record warnings that were issued already."""
        self.messages = tuple(dict.fromkeys(self.messages + messages))

    def add(self, *messages: str) -> None:
        for message in messages:
            if message not in self.messages:
                self.messages += (message,)
                if not self._quiet:
                    warn(message)
