"""From stored numbers to physical values: missing codes, valid range, scale and offset."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

# Attributes that describe the stored numbers, and are false of the decoded ones.
STORAGE_ATTRS = frozenset(
    {"_FillValue", "missing_value", "nodata", "scale_factor", "add_offset", "_Unsigned"}
    | {"valid_range", "valid_min", "valid_max", "actual_range", "_ChunkSizes"}
)
_HUGE = 1e15  # codes this large are often written with fewer digits than they are stored with


@dataclass(frozen=True)
class Decoding:
    """value = scale * stored + offset. ``missing``, ``valid`` and ``undetect`` are as stored."""

    missing: tuple[float, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False
    undetect: tuple[float, float] | None = None  # a radar's code for no echo, and its value

    @property
    def packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def dtype(self, stored: np.dtype) -> np.dtype:
        """Return float32 where it loses nothing, else float64."""
        if stored.kind == "f":
            narrow = stored.itemsize <= 4 and self.offset == 0
        else:
            narrow = stored.itemsize <= 2 and not self.packed
        return np.dtype(np.float32 if narrow else np.float64)

    def apply(self, stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return the values, NaN where missing. ``stored`` may be overwritten."""
        gaps = np.ma.getmask(stored)
        stored = np.ma.getdata(stored)
        stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
        if self.unsigned:
            stored = stored.view(f"u{stored.itemsize}")
        if stored.dtype.kind == "f":
            # NumPy warns of a signalling NaN, such as R's NA, at every sum. Arithmetic quiets it.
            with np.errstate(invalid="ignore"):
                stored = np.multiply(stored, 1, out=stored if stored.flags.writeable else None)
        tests = [_equal(stored, code) for code in self.missing]
        if self.valid[0] > -math.inf:
            tests.append(stored < _comparable(self.valid[0], stored.dtype))
        if self.valid[1] < math.inf:
            tests.append(stored > _comparable(self.valid[1], stored.dtype))
        if gaps is not np.ma.nomask:
            tests.append(np.asarray(gaps))
        dry = None if self.undetect is None else _equal(stored, self.undetect[0])
        values = stored.astype(dtype, copy=False).view(dtype)  # the view drops a spelt-out "<"
        with np.errstate(over="ignore"):  # a huge code may overflow before it is blanked
            if self.scale != 1:
                values *= self.scale
            if self.offset != 0:
                values += self.offset
        if self.undetect is not None and dry is not None:
            np.putmask(values, dry, self.undetect[1])
        for test in tests:
            np.putmask(values, test, np.nan)
        return values

    def describe(self) -> list[str]:
        """Return the rules in words."""
        words = []
        if self.packed:
            words.append(f"value = {self.scale:g} x stored + {self.offset:g}")
        if self.missing:
            codes = dict.fromkeys(f"{code:.8g}" for code in self.missing)
            words.append(f"stored {', '.join(codes)} is missing")
        if self.valid != (-math.inf, math.inf):
            words.append("stored outside {:g} to {:g} is missing".format(*self.valid))
        if self.undetect is not None:
            words.append("stored {:.8g} (no echo) is {:g}".format(*self.undetect))
        return words


def from_attributes(attrs: Mapping[str, Any], dtype: np.dtype, notes: list[str]) -> Decoding:
    """Return the decoding that CF attributes declare."""
    unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned", "")).lower() == "true"

    def stored(name: str) -> list[float]:
        values = numbers(attrs.get(name))
        return [v + 256**dtype.itemsize if unsigned and v < 0 else v for v in values]

    missing = [code for name in ("_FillValue", "missing_value", "nodata") for code in stored(name)]
    scale, offset = numbers(attrs.get("scale_factor")), numbers(attrs.get("add_offset"))
    decoding = Decoding(
        tuple(dict.fromkeys(code for code in missing if not math.isnan(code))),
        scale=scale[0] if scale else 1.0,
        offset=offset[0] if offset else 0.0,
        unsigned=unsigned,
    )
    names = [name for name in ("valid_range", "valid_min", "valid_max") if numbers(attrs.get(name))]
    if not names:
        return decoding
    bounds = stored("valid_range")
    if len(bounds) != 2:
        bounds = [(stored("valid_min") or [-math.inf])[0], (stored("valid_max") or [math.inf])[0]]
    kind = np.asarray(attrs[names[0]]).dtype
    if dtype.kind == "f" and kind.kind in "iu" and kind.itemsize <= 2 and not decoding.packed:
        notes.append("The valid range was ignored: it was written for packed integers.")
        return decoding
    if not bounds[0] <= bounds[1]:
        notes.append("The valid range was ignored: it ends before it starts.")
        return decoding
    if dtype.kind in "iu" and kind.kind == "f" and decoding.packed:
        # CF wants the range in stored units, but reanalyses often give it unpacked, as floats.
        notes.append("The valid range was taken in unpacked units, as its type implies.")
        low, high = sorted((bound - decoding.offset) / decoding.scale for bound in bounds)
        bounds = [low - 0.5, high + 0.5]
    return replace(decoding, valid=(bounds[0], bounds[1]))


def with_options(
    decoding: Decoding,
    dtype: np.dtype,
    nodata: Sequence[float],
    scale: float | None,
    offset: float | None,
) -> Decoding:
    """Return a file's decoding with the user's codes added and the user's packing put in."""
    decoding = replace(
        decoding,
        scale=decoding.scale if scale is None else scale,
        offset=decoding.offset if offset is None else offset,
    )
    dtype = np.dtype(f"u{dtype.itemsize}") if decoding.unsigned else dtype
    codes = list(decoding.missing)
    for code in nodata:
        # Whoever gives the packing knows the stored numbers; anyone else sees only the values.
        knows_stored = (scale is not None or offset is not None) and _fits(code, dtype)
        if knows_stored or not decoding.packed or is_usual_code(code, dtype):
            codes.append(code)
        if decoding.packed and not knows_stored:
            stored = (code - decoding.offset) / decoding.scale
            if dtype.kind == "f":
                codes.append(stored)
            # The user copies a value as it was printed, to about six digits.
            elif abs(stored - round(stored)) < min(0.5, 0.01 + 1e-5 * abs(code / decoding.scale)):
                codes.append(round(stored))
        if decoding.undetect is not None and decoding.undetect[1] == code:
            codes.append(decoding.undetect[0])
    return replace(decoding, missing=tuple(dict.fromkeys(codes)))


def is_usual_code(value: float, dtype: np.dtype) -> bool:
    """Say whether a stored number is one that people use to mark missing cells."""
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        if value == limits.max or limits.min <= value <= min(limits.min + 1, -1):
            return True
    return abs(value) >= _HUGE or bool(re.fullmatch(r"-?999+(\.9+|0*)", f"{value:.7g}"))


def numbers(attribute: Any) -> list[float]:
    """Return an attribute's numbers, with a float32 0.01 as the 0.01 that was meant."""
    found: list[float] = []
    for value in np.ravel(attribute if attribute is not None else []):
        if isinstance(value, np.integer):
            found.append(int(value))
        elif isinstance(value, np.float32) and np.float32(f"{value:.6g}") == value:
            found.append(float(f"{value:.6g}"))
        else:
            try:
                found.append(float(value))
            except (TypeError, ValueError):
                continue
    return found


def _fits(code: float, dtype: np.dtype) -> bool:
    if dtype.kind not in "iu":
        return True
    return code == round(code) and np.iinfo(dtype).min <= code <= np.iinfo(dtype).max


def _comparable(number: float, dtype: np.dtype) -> Any:
    """Round to the stored type, so that a float32 -1.8 is not below a bound of -1.8."""
    if dtype.kind != "f":
        return int(number) if float(number).is_integer() else number
    with np.errstate(over="ignore"):
        return dtype.type(number)


def _equal(stored: np.ndarray, code: float) -> np.ndarray:
    if stored.dtype.kind == "f" and _HUGE <= abs(code) < math.inf:
        low, high = sorted(_comparable(code * f, stored.dtype) for f in (1 - 1e-5, 1 + 1e-5))
        return (stored >= low) & (stored <= high)
    return stored == _comparable(code, stored.dtype)
