"""From the files that were named to their fields, by way of archives and control files."""

import glob
import operator
import posixpath
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from itertools import chain

from gmrfdask._errors import InputError
from gmrfdask.engine._progress import progress
from gmrfdask.engine._tasks import active_client, map_tasks
from gmrfdask.io._location import Location, reading
from gmrfdask.io._names import choose_layer
from gmrfdask.io._sources import (
    ARCHIVE_SUFFIXES,
    BINARY_SUFFIXES,
    grids_among,
    is_document,
    uncompressed_name,
)
from gmrfdask.io.formats._detect import (
    START_BYTES,
    Request,
    describe,
    is_store_in_a_file,
    needs_local_file,
    store_field,
)
from gmrfdask.io.formats._field import Field, NoSuchVariable, choose_variable
from gmrfdask.io.formats._grads import Control, is_control
from gmrfdask.io.packed._contents import (
    File,
    Packed,
    decompressed,
    decompressed_by_name,
    inside,
    members,
    outermost,
    with_sidecars,
)
from gmrfdask.io.packed._copies import freed_from_copy, readable

_FILES_PER_TASK = 200  # a few tenths of a second of work, against Dask's millisecond
_LONGEST_CONTROL = 2**20  # bytes; real ones have a few thousand

Described = list[tuple[File, Field]]
_Job = Callable[[], Described]


def describe_files(locations: Sequence[Location], request: Request, listed: bool) -> Described:
    """Return the field in each file, and in each file within one.

    ``listed`` says that the user named the files one by one.
    """
    files: Sequence[File] = [*locations, *_controls_beside(locations, request)]
    files, request, warnings = choose_layer(files, request, listed)
    jobs = _jobs(files, [file for file in files if file.suffix != ".ctl"], request)
    batch = 1 if files[0].suffix in ARCHIVE_SUFFIXES else _FILES_PER_TASK
    found = [one for some in _run(jobs, batch) for one in some]
    found[0][1].warnings += warnings
    return found


def _run(jobs: Sequence[_Job], batch: int) -> Iterator[Described]:
    """A cluster shares the work. Threads would only queue for HDF5's lock and Python's."""
    if len(jobs) > batch and active_client() is not None:
        yield from map_tasks(
            operator.call, jobs, label="Opening files", batch=batch, resumable=False
        )
        return
    with progress("Opening files", len(jobs)) as advance:
        for job in jobs:
            yield job()
            advance(1)


def _jobs(files: Sequence[File], nearby: Sequence[File], request: Request) -> list[_Job]:
    """Return a job for each file. Those that a control file describes are among the ``nearby``."""
    controls = [file for file in files if file.suffix == ".ctl"]
    request = replace(request, alone=request.alone and len(files) == 1)
    jobs: list[_Job] = []
    claimed: set[File] = set(controls)
    by_name: dict[str, list[File]] = {}
    for file in nearby if controls else ():
        by_name.setdefault(uncompressed_name(file.name), []).append(file)
    for file in controls:
        control = _read_control(file)
        candidates = nearby if control.templated else _namesakes(file, control, by_name)
        for number, (data, steps) in enumerate(_data_files(file, control, candidates)):
            jobs.append(partial(_data_field, data, control, steps, request.var, number == 0))
            claimed.add(data)
    if controls and not jobs:
        raise InputError(
            f"{controls[0]} describes the data in {_read_control(controls[0]).dset}, but no such "
            "file was found. Put the data beside it, or give them with it in a list."
        )
    unclaimed = [f for f in files if f not in claimed and not (controls and is_document(f.name))]
    return jobs + [partial(_fields_in, file, request) for file in unclaimed]


def _fields_in(file: File, request: Request) -> Described:
    if isinstance(file, Location):
        with reading(file):
            if file.is_zarr():
                return [(file, store_field(file, request))]
            if file.is_folder():
                raise InputError(f"{file} has no Zarr metadata: it is incomplete. Write it again.")
    with readable(file) as local:
        start = local.read(0, START_BYTES)
        inner, listing = decompressed(file, start), None
        if inner is None and local.remote and needs_local_file(start):
            inner = inside(file, file.name, None)
        if inner is None and not is_store_in_a_file(local, start):
            listing = members(file, local, start)
        if inner is None and listing is None and not is_control(start):
            return [(file, _lasting(describe(local, start, request), file, local, request))]
    if inner is not None:
        return _fields_in(inner, request)
    if listing is not None:
        return _fields_in_archive(file, listing, request)
    control = _read_control(file)  # one whose name does not end in .ctl
    if not (data := _data_files(file, control, [])):
        raise InputError(f"{file} describes {control.dset}, which was not found. Put it beside it.")
    return [one for each, steps in data for one in _data_field(each, control, steps, request.var)]


def _lasting(
    found: Field, file: File, local: Location, again: Callable[[Location], Field]
) -> Field:
    """Return a field that can be read after the ``local`` form of its file is gone."""
    if isinstance(file, Packed):
        return freed_from_copy(found, file, local, again)
    return replace(found, stamp=found.stamp or file.stamp())


def _fields_in_archive(archive: File, listing: list[Packed], request: Request) -> Described:
    wanted, group = listing, str(request.group or "").strip("/")
    if group and (named := [each for each in listing if _is_in_group(each.member, group)]):
        wanted, request = named, replace(request, group=None)
    if archive.suffix == ".npz":  # its members are variables, not samples
        wanted, request = [_array_in_npz(archive, wanted, request.var)], replace(request, var=None)
    chosen = grids_among(
        archive,
        {each.member: each for each in wanted},
        "Choose with group= (--group), as in '*{}'.",
    )
    if not chosen:
        some = ", ".join(repr(each.member) for each in listing[:5]) or "nothing"
        raise InputError(f"{archive} holds no grids, only {some}. Give another file.")
    files, request, _ = choose_layer(with_sidecars(chosen, listing), request, listed=False)
    # One download may spread its variables over several files, as Copernicus's do.
    found: Described = []
    lacking = []
    for job in _jobs(files, listing, request):
        try:
            found += job()
        except NoSuchVariable as error:
            lacking.append(str(error))
    if not found:
        raise NoSuchVariable(" ".join(lacking[:3]))
    if lacking:
        found[0][1].notes.append(f"{len(lacking)} file(s) in {archive} lack {request.var!r}.")
    return found


def _is_in_group(member: str, group: str) -> bool:
    return any(fnmatchcase(member, f"{a}{group}{b}") for a in ("", "*/") for b in ("", "/*"))


def _array_in_npz(archive: File, arrays: list[Packed], var: str | None) -> Packed:
    by_name = {each.member.removesuffix(".npy"): each for each in arrays}
    return by_name[choose_variable(archive, dict.fromkeys(by_name, ""), var)]


def _read_control(file: File) -> Control:
    with readable(decompressed_by_name(file)) as local:
        return Control(file, local.read(0, _LONGEST_CONTROL).decode(errors="replace"))


def _controls_beside(locations: Sequence[Location], request: Request) -> list[Location]:
    """Return the control file that lies beside some headerless files and describes them all."""
    first = locations[0]
    if request.raw or first.remote or first.suffix not in BINARY_SUFFIXES:
        return []
    if any(each.suffix == ".ctl" for each in locations):
        return []
    for file in replace(
        first, path=f"{glob.escape(posixpath.dirname(first.path))}/*.ctl"
    ).matches():
        with suppress(InputError):
            control = _read_control(file)
            if all(control.steps_in(_plain_path(each)) for each in locations):
                return [file]
    return []


def _plain_path(file: File) -> str:
    return uncompressed_name(file.path if isinstance(file, Location) else file.member)


def _namesakes(file: File, control: Control, by_name: dict[str, list[File]]) -> list[File]:
    """Return the files named as a control file's data. Each run's folder may have its own."""
    named = by_name.get(posixpath.basename(control.dset), [])
    meant = posixpath.normpath(posixpath.join(posixpath.dirname(_plain_path(file)), control.dset))
    exact = [each for each in named if posixpath.normpath(_plain_path(each)) == meant]
    return exact or named


def _data_files(file: File, control: Control, nearby: Sequence[File]) -> list[tuple[File, range]]:
    """Return a control file's data, each file with its time steps. They may still be compressed."""
    places: Iterator[Sequence[File]] = iter([nearby])
    if isinstance(file, Location):
        places = chain(places, _places_of_data(file, control))
    for candidates in places:
        found: dict[str, tuple[File, range]] = {}
        for each in candidates:
            if steps := control.steps_in(path := _plain_path(each)):
                found.setdefault(path, (each, steps))
        if found:
            return sorted(found.values(), key=lambda pair: pair[1].start)
    return []


def _places_of_data(home: Location, control: Control) -> Iterator[list[Location]]:
    """Look where DSET says, and then below the control file: DSET is often the producer's path."""
    folder, pattern = posixpath.dirname(home.path), control.pattern()
    name = posixpath.basename(pattern)
    scheme, separator, rest = folder.rpartition("://")
    if home.remote:  # what a server says must not lead to a file of this machine
        pattern = name if pattern.startswith("/") else pattern
    elif control.templated:
        rest = glob.escape(rest)
    paths = [posixpath.normpath(posixpath.join(rest, pattern))]
    paths.append(f"{rest}/**/{name}" if control.templated else f"{rest}/{name}")
    for path in paths:
        place = replace(home, path=f"{scheme}{separator}{path}")
        with reading(home):
            if control.templated:
                yield sorted(replace(place, path=f"{place.path}*").matches(), key=str)
                continue
            for ending in ("", ".gz", ".bz2", ".xz"):
                if (each := replace(place, path=place.path + ending)).exists():
                    yield [each]


def _data_field(
    file: File, control: Control, steps: range, var: str | None, check: bool = True
) -> Described:
    file, layout = decompressed_by_name(file), control.layout(var, steps)
    if check or isinstance(file, Location):
        with readable(file) as local:
            found = _lasting(layout(local), file, local, layout)
    else:  # unpacking thousands of files to learn their lengths can wait until they are read
        found = _lasting(
            layout.unchecked(outermost(file), len(steps)), file, outermost(file), layout
        )
    found.coords = control.coords(
        layout, steps[: found.stored.shape[found.stored.dims.index("time")]]
    )
    return [(file, found)]
