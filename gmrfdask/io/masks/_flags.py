"""What the values of a flag variable mean, by the CF conventions or by its producer's."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gmrfdask._errors import InputError

_ATTRIBUTES = ("flag_meanings", "flag_values", "flag_masks")
# Sentinel-2's scene classes, from 0, which its images do not carry.
_SCENE_CLASSES = (
    "no_data saturated_or_defective dark_area cloud_shadow vegetation not_vegetated water "
    "unclassified cloud_medium_probability cloud_high_probability thin_cirrus snow"
)
NOT_APPLIED = "; apply them with --keep-where or --drop-where (keep_where=, drop_where=)."
_TELLING_NAME = re.compile(r"flag|qual|mask|(?<![a-z])(qc|qa|qf|dqf|scl|qind)(?![a-z])", re.I)


class Flag(NamedTuple):
    """It holds where the bits of ``mask`` equal ``value``; either may be absent."""

    mask: int | None
    value: int | None

    def holds(self, values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        bits = np.where(known, values, 0).astype(np.int64)
        if self.mask is None:
            return known & (bits == self.value)
        if self.value is None:
            return known & (bits & self.mask != 0)
        return known & ((bits ^ self.value) & self.mask == 0)


def flag_attributes(tags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the CF attributes of flags among GDAL's tags, which are all text."""
    found = {name: tags[name] for name in _ATTRIBUTES if name in tags}
    return {name: v if name == "flag_meanings" else _integers(v) for name, v in found.items()}


def may_be_flags(name: str) -> bool:
    """Say whether a variable's name suggests flags or a measure of quality."""
    return bool(_TELLING_NAME.search(name))


def flags_of(attrs: Mapping[Any, Any], name: str) -> dict[str, Flag]:
    """Return the flags of a variable, by their meanings. ``name`` is its own, or its file's."""
    meanings = attrs.get("flag_meanings")
    if meanings is None and re.search(r"(?<![A-Za-z])SCL(?![A-Za-z])", name):
        return {word: Flag(None, value) for value, word in enumerate(_SCENE_CLASSES.split())}
    words = " ".join(map(str, np.ravel(meanings))).split() if meanings is not None else []
    masks, values = (_integers(attrs.get(f"flag_{kind}", "")) for kind in ("masks", "values"))
    if not words or {len(masks), len(values)} - {0} != {len(words)}:
        if words:
            raise InputError(f"{name} has not one number for each of its flags. Select by value.")
        return {}
    # A signed type's highest bit is written as a negative number, which must not reach higher.
    width = next(
        (n for n in (8, 16, 32) if all(-(2**n) <= 2 * m < 2 ** (n + 1) for m in masks)), 64
    )
    if width == 64 and max(map(abs, masks)) >= 2**53:
        raise InputError(f"{name} has flags beyond bit 53, the limit. Store those bits apart.")
    absent = [None] * len(words)
    pairs = zip([mask % 2**width for mask in masks] or absent, values or absent, strict=True)
    return {word: Flag(*pair) for word, pair in zip(words, pairs, strict=True)}


def flags_note(name: str, attrs: Mapping[Any, Any]) -> str:
    """Point out a variable as one to choose cells by."""
    words = " ".join(map(str, np.ravel(attrs.get("flag_meanings", "")))).split()
    listed = ", ".join(words[:5] + [f"and {len(words) - 5} more"] * (len(words) > 5))
    return f"{name} holds quality flags{listed and f' ({listed})'}{NOT_APPLIED}"


def _integers(given: Any) -> list[int]:
    if isinstance(given, str):  # such as "{0,1,2}" or "1b, 2b"
        return [int(each) for each in re.findall(r"-?\d+", given)]
    return [int(float(each)) if isinstance(each, str) else int(each) for each in np.ravel(given)]
