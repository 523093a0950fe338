"""The one error and the one warning that the library raises."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import gmrfdask as gd
    >>> try:
    ...     gd.Matern(scale=-1)
    ... except gd.InputError as error:
    ...     print(error)
    scale is -1; use a finite number above 0.
    """


class GmrfWarning(UserWarning):
    """A result was produced but is doubtful. The result's ``warnings`` keeps the message.

    Examples
    --------
    >>> import warnings
    >>> import gmrfdask as gd
    >>> with warnings.catch_warnings(action="error", category=gd.GmrfWarning):
    ...     try:
    ...         gd.estimate_thresholds([[0, 0], [2, 2]])
    ...     except gd.GmrfWarning:
    ...         print("Stopped: class 1 never occurs.")
    Stopped: class 1 never occurs.
    """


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
