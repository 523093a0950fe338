"""Several files as one lattice: their axes, their agreement, and the order of their samples."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfdask._errors import InputError
from gmrfdask.io._axes import Axes, is_time, label_text, lattice_dims, named_dims, role, select
from gmrfdask.io._names import dates_in_names
from gmrfdask.io.formats._field import Field
from gmrfdask.io.packed._contents import File
from gmrfdask.lattice._georeference import crs_of, grid_mapping_name


@dataclass
class Member:
    """One file of an archive. ``fixed`` is the entry taken along each dimension to spare."""

    location: File
    field: Field
    axes: Axes
    fixed: dict[str, int]

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.field.stored.dims, self.field.stored.shape, strict=True))

    @property
    def samples(self) -> int:
        return 1 if self.axes.sample is None else self.sizes[self.axes.sample]

    def coords(self) -> dict[str, xr.Variable]:
        """Return the coordinates, those of the spare dimensions as scalars."""
        return {
            name: coord.isel(self.fixed, missing_dims="ignore") if self.fixed else coord
            for name, coord in self.field.coords.items()
        }


def as_member(
    location: File, found: Field, dims: Sequence[Any] | None, sel: dict[str, Any]
) -> Member:
    """Decide which of a field's dimensions are the samples, y and x."""
    names, coords = found.stored.dims, found.coords
    sizes = dict(zip(names, found.stored.shape, strict=True))
    if len(sizes) < len(names) or not all(sizes.values()):
        raise InputError(
            f"{location}: {found.stored.name!r} has the axes {names} of sizes "
            f"{found.stored.shape}; a lattice needs different axes, none empty. Choose another."
        )
    given = named_dims(location, names, dims) if dims and not found.lattice_dims else []
    y, x = found.lattice_dims or given[-2:] or lattice_dims(names, coords)
    others = [name for name in names if name not in (y, x)]
    fixed = dict.fromkeys(others, 0)
    free = [name for name in others if sizes[name] > 1]
    timed = [name for name in others if role(name, coords) == "time"]
    for name in sorted(free, key=lambda name: name in timed):  # time stays free if it can
        spare = len({*free, *given[:-2]}) > 1 or (bool(found.levels) and name not in timed)
        if name in sel and name not in given and spare:
            labels = coords[name].values if name in coords else np.arange(sizes[name])
            if len(kept := select(name, labels, sel[name])) == 1:
                fixed[name] = int(kept[0])
                free.remove(name)
    if len({*free, *given[:-2]}) > 1:
        kept_free = given[:-2] or [name for name in timed if name in free][:1] or free[:1]
        examples = [
            f"--sel {name}={label_text(coords[name].values[0]) if name in coords else 0}"
            for name in free
            if name not in kept_free
        ]
        raise InputError(
            f"{location}: besides {y} and {x}, {found.stored.name!r} runs along "
            f"{', '.join(f'{name} ({sizes[name]})' for name in free)}. Only one can count samples: "
            f"pick one entry of the others with sel= ({' '.join(examples)})."
        )
    sample = next(iter(given[:-2] + free + timed + others), None)
    fixed.pop(sample or "", None)
    return Member(location, found, Axes(sample, y, x), fixed)


def check_agreement(members: Sequence[Member]) -> None:
    """Refuse a file that differs from most of the others in variable, units, grid or CRS."""
    if len(members) == 1:
        return
    for aspect in (_variable, _axes, _units):
        values = [aspect(member) for member in members]
        common = Counter(values).most_common(1)[0][0]
        for member, value in zip(members, values, strict=True):
            if value != common:
                raise _odd(member, value, members[values.index(common)], common)
    for aspect, same in (_grid, _same_grid), (_crs, _same_crs):
        # Of three files spread over the archive, two agree unless many are odd.
        first, middle, last = members[0], members[len(members) // 2], members[-1]
        usual = middle if middle is not last and same(middle, last) else first
        for member in members:
            if not same(member, usual):
                raise _odd(member, aspect(member), usual, aspect(usual))


def _odd(member: Member, value: str, usual: Member, common: str) -> InputError:
    return InputError(
        f"{member.location} does not match the other files: it has {value}, where "
        f"{usual.location.name} has {common}. Leave it out, or convert it to match."
    )


def _variable(member: Member) -> str:
    return f"the variable {member.field.stored.name!r}"


def _axes(member: Member) -> str:
    y, x = member.axes.y, member.axes.x
    return f"{member.sizes[y]} x {member.sizes[x]} cells along ({y}, {x})"


def _units(member: Member) -> str:
    units = member.field.stored.attrs.get("units")
    return f"the units {str(units).strip()!r}" if units else "no units"


def _grid(member: Member) -> str:
    coords = member.field.coords
    return " and ".join(
        f"{dim} from {label_text(coords[dim].values[0])} to {label_text(coords[dim].values[-1])}"
        if dim in coords
        else f"no {dim} coordinate"
        for dim in (member.axes.y, member.axes.x)
    )


def _same_grid(one: Member, other: Member) -> bool:
    for dim in one.axes.y, one.axes.x:
        a, b = (member.field.coords.get(dim) for member in (one, other))
        if a is None or b is None:
            if a is not b:
                return False
        elif not np.array_equal(a.values, b.values):
            if a.dtype.kind not in "iuf" or b.dtype.kind not in "iuf" or a.size == 1:
                return False
            # One file may hold as float32 what another holds as float64: a fiftieth of a step
            # allows for that in a global grid of 0.001 degrees.
            step = np.abs(np.diff(a.values.astype(float))).min()
            if not np.abs(a.values.astype(float) - b.values).max() <= 0.02 * step:
                return False
    return True


def _crs(member: Member) -> str:
    crs = crs_of(member.field.coords)
    return "no CRS" if crs is None else f"the CRS {crs.to_string()[:80]}"


def _same_crs(one: Member, other: Member) -> bool:
    a, b = one.field.coords, other.field.coords
    texts = [str(c[name].attrs) if (name := grid_mapping_name(c)) else None for c in (a, b)]
    if texts[0] == texts[1]:
        return True
    rotations = [re.findall(r"'GeoTransform': '[^']*'", text or "") for text in texts]
    return rotations[0] == rotations[1] and crs_of(a) == crs_of(b)


@dataclass
class Samples:
    """The sample axis: for each sample, its file's number and its index in that file."""

    dim: str
    member: np.ndarray
    index: np.ndarray
    coords: dict[str, xr.Variable]
    time: str | None = None  # the coordinate by which the files were put in order

    def take(self, positions: np.ndarray) -> "Samples":
        coords = {name: coord[positions] for name, coord in self.coords.items()}
        return Samples(self.dim, self.member[positions], self.index[positions], coords, self.time)


def join_samples(members: Sequence[Member], notes: list[str]) -> Samples:
    """Put the files' samples end to end, in order of time if they have times."""
    counts = [member.samples for member in members]
    numbers = np.repeat(np.arange(len(members), dtype=np.min_scalar_type(-len(members))), counts)
    index = np.arange(len(numbers), dtype=np.int32)
    for start, count in zip(np.cumsum(counts[:-1]), counts[1:], strict=True):
        index[start : start + count] -= start
    labels = _joined_labels(members)
    dim = members[0].axes.sample
    dated = [name for name in (dim, "time", *labels) if name in labels and is_time(labels[name][0])]
    time = next(iter(dated), None)
    if len(members) > 1 and dim == "band":  # band numbers start again in each file
        dim = None
        if max(counts) == 1:
            labels.pop("band", None)
    if dim == "band" and time is not None:
        dim = time
    taken = {*members[0].field.stored.dims, *labels}
    undated = time is None and not any(map(is_time, members[0].field.coords.values()))
    if undated and max(counts) == 1 and (len(members) > 1 or "time" not in taken):
        named = dates_in_names([member.location.name for member in members])
        if named is not None:
            labels["time"], time = (named, {}), "time" if len(members) > 1 else None
            notes.append("The times were taken from the files' names.")
    dim = dim or time or ("sample" if "sample" not in taken else "_sample")
    coords = {name: xr.Variable(dim, values, attrs) for name, (values, attrs) in labels.items()}
    samples = Samples(dim, numbers, index, coords)
    key = time or (dim if dim in labels and role(dim, coords) == "time" else None)
    if len(members) == 1 or key is None:
        return samples
    if time is None and len(np.unique(labels[key][0])) < len(index):
        return samples  # counters that start again in each file
    return replace(samples, time=key).take(np.argsort(labels[key][0], kind="stable"))


def _joined_labels(members: Sequence[Member]) -> dict[str, tuple[np.ndarray, dict[Any, Any]]]:
    """Return the values and attributes of the coordinates that tell samples apart."""
    coords = [member.coords() for member in members]
    labels = {}
    for name in dict.fromkeys(name for each in coords for name in each):
        owners = [each[name] for each in coords if name in each]
        along = [m.axes.sample for m, each in zip(members, coords, strict=True) if name in each]
        if any(c.dims not in ((), (dim,)) for c, dim in zip(owners, along, strict=True)):
            continue
        if len(owners) < len(members):
            if is_time(owners[0]):
                odd = next(m for m, each in zip(members, coords, strict=True) if name not in each)
                raise InputError(
                    f"{odd.location} has no {name}, so it has no place among the other files. "
                    "Leave it out."
                )
            continue
        constant = all(not c.ndim and c.values == owners[0].values for c in owners)
        if constant and not (is_time(owners[0]) and along[0] is None):
            continue
        if len({str(coord.attrs.get("units")) for coord in owners}) > 1:
            continue  # numbers counted from different origins cannot share an axis
        if len({is_time(coord) for coord in owners}) > 1:
            odd = members[[is_time(coord) for coord in owners].index(False)]
            raise InputError(
                f"{odd.location} has no dates in {name}, unlike the others. Leave it out."
            )
        values = [
            np.broadcast_to(c.values, m.samples) for c, m in zip(owners, members, strict=True)
        ]
        labels[name] = np.concatenate(values) if values[1:] else values[0], owners[0].attrs
    return labels


def repeated_times(members: Sequence[Member], samples: Samples) -> list[str]:
    """Return a warning if files overlap in time."""
    if samples.time is None:
        return []
    times = samples.coords[samples.time].values
    again = np.flatnonzero((times[1:] == times[:-1]) & (np.diff(samples.member) != 0))
    if not again.size:
        return []
    one, other = (members[samples.member[again[0] + i]].location.name for i in (0, 1))
    return [
        f"{again.size} sample(s) repeat the time of one in another file, first "
        f"{label_text(times[again[0]])} in {one} and {other}. All were kept; if they are "
        "copies, leave them out, or they count twice."
    ]
