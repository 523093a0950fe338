"""Repeating a request that failed for a passing reason."""

import functools
import random
import re
import time
from collections.abc import Callable
from itertools import count
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# The waits double from here, so eight attempts span about six seconds: long enough for a
# throttled store to recover, and short enough for a wrong address.
FIRST_WAIT = 0.05
ATTEMPTS = 8
ATTEMPTS_IF_REFUSED = 5  # gateways send passing 403s, but most refusals are meant
_CALLER_ERRORS = (ImportError, NotImplementedError, TypeError, ValueError, MemoryError)


class RequestError(Exception):
    """A request failed for good. Not an OSError, which libraries take for an absent file."""

    def __init__(self, message: str, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused


def retried(request: Callable[P, T]) -> Callable[P, T]:
    """Make a request raise only FileNotFoundError, if the server says so, or RequestError."""

    @functools.wraps(request)
    def repeating(*args: P.args, **kwargs: P.kwargs) -> T:
        for attempt in count(1):
            try:
                return request(*args, **kwargs)
            except (RequestError, *_CALLER_ERRORS):
                raise
            except Exception as error:
                cause = _failure(error)
                if cause is None:
                    raise
                if attempt >= _attempts(cause):
                    tries = f", {attempt} times" if attempt > 1 else ""
                    # The chain is dropped because it holds the URL, secrets and all.
                    raise RequestError(_words(cause) + tries, _refused(cause)) from None
            # The jitter keeps workers that failed together from returning together.
            time.sleep(FIRST_WAIT * 2 ** (attempt - 1) * random.uniform(0.5, 1.5))
        raise AssertionError

    return repeating


def _failure(error: Exception) -> BaseException | None:
    """Return what went wrong, or None if the file is absent."""
    if not isinstance(error, FileNotFoundError):
        return error
    # fsspec's HTTP reports every failure as an absent file, with the truth as its cause.
    cause = error.__cause__
    from_server = type(cause).__module__.startswith("aiohttp")
    return cause if from_server and getattr(cause, "status", None) != 404 else None


def _refused(error: BaseException) -> bool:
    denied = isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)
    return denied or "Credential" in type(error).__name__


def _attempts(error: BaseException) -> int:
    if any(word in type(error).__name__ for word in ("Credential", "Certificate")):
        return 1
    if _refused(error):
        return ATTEMPTS_IF_REFUSED
    status = getattr(error, "status", None)
    lasting = isinstance(status, int) and 400 <= status < 500 and status not in (408, 429)
    return 1 if lasting else ATTEMPTS


def _words(error: BaseException) -> str:
    if isinstance(status := getattr(error, "status", None), int):
        return f"HTTP {status} {getattr(error, 'message', '')}".strip()
    # Icechunk gives a page of context, and then a chain of causes, each after an arrow.
    context, *causes = re.split(r"\n\s*\W-> ", str(error))
    words = " ".join((": ".join(causes[-2:]) or context).replace("|", "").split())
    return f"{type(error).__name__}: {words}".removesuffix(": ")
