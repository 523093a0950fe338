"""What the names of files tell: their dates, and which layer of a scene each holds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from gmrfdask._errors import InputError
from gmrfdask.io._sources import PICTURE_SUFFIXES, RASTER_SUFFIXES, natural_key, uncompressed_name
from gmrfdask.io.formats._detect import Request
from gmrfdask.io.packed._contents import File

_YEAR = r"(?<!\d)(?P<year>(?:18|19|20)\d\d)"
_MONTH, _DAY = r"(?P<month>0[1-9]|1[0-2])", r"(?P<day>[0-2]\d|3[01])"
_CLOCK = r"(?P<hour>[01]\d|2[0-3])(?:[:_-]?(?P<minute>[0-5]\d)(?:[:_-]?(?P<second>[0-5]\d))?)?"
_FULL_CLOCK = r"(?P<hour>[01]\d|2[0-3])(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?"
_ORDINAL = r"(?P<ordinal>[0-3]\d\d)"
# The first spelling that all the names have is used, so those that say most come first.
_DATES = tuple(
    re.compile(rf"{spelling}(?!\d)")
    for spelling in (
        rf"(?:(?<=[^A-Za-z]A)|(?<=^A)|(?<=doy)){_YEAR}{_ORDINAL}(?:[._]?{_FULL_CLOCK})?",  # MODIS
        rf"(?<=_s){_YEAR}{_ORDINAL}{_FULL_CLOCK}\d",  # GOES, to a tenth of a second
        rf"{_YEAR}(?P<gap>[-_.]?){_MONTH}(?P=gap){_DAY}(?:-S|\.){_FULL_CLOCK}",  # IMERG, GSMaP
        rf"{_YEAR}(?P<gap>[-_.]?){_MONTH}(?P=gap){_DAY}(?:[T_-]?{_CLOCK})?",
        rf"{_YEAR}[-_.]?{_ORDINAL}(?:T?{_FULL_CLOCK})?",
        rf"{_YEAR}[-_.]?{_MONTH}",
    )
)
_FLAGS = r"scl|dqf|qa\w*|qc|f?mask|msk|flags?|quality|cld|snw"
_BANDS = r"band\d+|m\dc\d\d|aot|wvp|tci|red|green|blue|nir\d*|swir\d*|[vh][vh]"
_NUMBERED_BAND = r"b\d\d?a?"


def dates_in_names(names: Sequence[str]) -> np.ndarray | None:
    """Return the first date in each name, if all spell one alike, year first, and no two agree."""
    for spelling in _DATES:
        dates = [_date(spelling, name) for name in names]
        if None not in dates:
            return np.array(dates, "datetime64[ns]") if len(set(dates)) == len(dates) else None
    return None


def _date(spelling: re.Pattern[str], name: str) -> datetime | None:
    # A version or a day of creation, such as v20170101, says nothing of the data.
    found = spelling.search(re.sub(r"(?<![A-Za-z])[vc]\d{6,}", "", name))
    if found is None:
        return None
    parts = {key: int(text) for key, text in found.groupdict().items() if text and key != "gap"}
    days = timedelta(parts.pop("ordinal", 1) - 1)
    try:
        date = datetime(**{"month": 1, "day": 1} | parts) + days  # type: ignore[arg-type]
    except ValueError:
        return None
    return date if date.year == parts["year"] else None


def choose_layer(
    files: Sequence[File], request: Request, listed: bool
) -> tuple[Sequence[File], Request, list[str]]:
    """Keep the files of the layer that ``var`` names, or refuse to mix the layers of a scene.

    Bands that the user ``listed`` one by one are taken for samples, with a warning.
    """
    if len(files) == 1 or not request.conventions:
        return files, request, []
    named_inside = files[0].suffix not in {*RASTER_SUFFIXES, *PICTURE_SUFFIXES, ".npy"}
    names = [uncompressed_name(file.name) for file in files]
    if (layers := _layers(names, named_inside=named_inside)) is None:
        return files, request, []
    if request.var is not None and not named_inside:
        word = re.compile(rf"(?<![a-z\d]){re.escape(request.var)}(?![a-z\d])", re.IGNORECASE)
        exact = [f for f, layer in zip(files, layers, strict=True) if layer == request.var]
        if chosen := exact or [file for file in files if word.search(file.name)]:
            return choose_layer(chosen, replace(request, var=None), listed)
    distinct = sorted(set(layers), key=natural_key)
    finding = (
        f"The files beside {files[0]} hold different layers, not samples of one: "
        f"{', '.join(distinct[:30])}{' and more' * (len(distinct) > 30)}. "
    )
    choice = "a pattern" if named_inside else f"var= (--var {distinct[0]}) or a pattern"
    if listed and not any(map(_is_flags, distinct)):
        return files, request, [f"{finding}They were stacked as listed; choose one with {choice}."]
    raise InputError(
        f"{finding}Choose one with {choice}; conventions=False (--no-conventions) stacks them."
    )


def _layers(names: Sequence[str], *, named_inside: bool) -> list[str] | None:
    """Return the layer that each file holds, if the names show several of one scene.

    The signs are a word for a band or for flags that not all names share; or else one date in
    names whose words differ. Files whose variables are ``named_inside`` need both word and date.
    """
    stems = [re.sub(r"\.[A-Za-z]\w*$", "", name) for name in names]
    words = [re.findall(r"[A-Za-z0-9]+", stem) for stem in stems]
    dates = [next(filter(None, (_date(s, name) for s in _DATES)), None) for name in names]
    shared = set.intersection(*map(set, words))
    known = [
        "_".join(w for w in own if w not in shared and _is_layer(w, dated=date is not None))
        for own, date in zip(words, dates, strict=True)
    ]
    others = [
        "_".join(w for w in own if w not in shared and not re.search(r"\d{4}|^\d+$", w))
        for own in words
    ]
    if named_inside:
        mixed = _differ_on_a_date(known, dates)
    else:
        mixed = len(set(known)) > 1 and (all(known) or any(map(_is_flags, known)))
        letters = [re.sub(r"[\d_]+", "", other) for other in others]  # numbers count members
        mixed = mixed or _differ_on_a_date(letters, dates) or _differ_on_a_date(known, dates)
    if not mixed:
        return None
    return [label or other or "data" for label, other in zip(known, others, strict=True)]


def _is_flags(layer: str) -> bool:
    return any(re.fullmatch(_FLAGS, word, re.IGNORECASE) for word in layer.split("_"))


def _is_layer(word: str, *, dated: bool) -> bool:
    if re.fullmatch(_NUMBERED_BAND, word, re.IGNORECASE):
        return dated or word[0] == "B"  # b1 and b2 could be any two things
    return bool(re.fullmatch(f"{_FLAGS}|{_BANDS}", word, re.IGNORECASE))


def _differ_on_a_date(labels: Sequence[str], dates: Sequence[datetime | None]) -> bool:
    first: dict[datetime, str] = {}
    return any(
        date is not None and first.setdefault(date, label) != label
        for label, date in zip(labels, dates, strict=True)
    )
