"""Keeping the passwords and signatures in URLs out of messages and results."""

import re

_LOGIN = re.compile(r"(?<=://)[^/\s?#]+@")
_PARAMETER = re.compile(r"(?<=[?&])([^\s=&?]+)=([^\s&'\"]*)")
_SECRET_NAME = re.compile(r"sig|token|key|secret|pass|pwd|auth|cred|policy|expires|^x-", re.I)
_LONGEST_PLAIN_VALUE = 8  # "download=1" is shown; anything longer may be a token, by any name


def redact(text: str) -> str:
    """Return a text with the secrets in its URLs replaced by ``***``."""

    def parameter(match: re.Match[str]) -> str:
        plain = len(match[2]) <= _LONGEST_PLAIN_VALUE and not _SECRET_NAME.search(match[1])
        return match[0] if plain else f"{match[1]}=***"

    def url(match: re.Match[str]) -> str:
        return _PARAMETER.sub(parameter, _LOGIN.sub("***@", match[0]))

    return re.sub(r"://\S+", url, text)


def lasting_parameters(query: str) -> list[str]:
    """Return the parts of a query that say which file is meant, and not who may read it."""
    return [part for part in query.split("&") if not _SECRET_NAME.search(part.partition("=")[0])]


def signs_one_file(query: str) -> bool:
    """Say whether a query is a signature of S3, Google or Azure that opens no other path."""
    return bool(re.search(r"(^|&)((x-amz-|x-goog-)?signature=|sr=b(&|$))", query, re.I))
