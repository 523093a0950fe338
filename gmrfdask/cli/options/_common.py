"""The options that mean the same in every command.

Stack the decorators in this order: the command's own options, ``lattice_input``,
``compute_options``, and last ``result_output``, next to the function.
"""

from __future__ import annotations

import functools
import json
import shlex
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

import gmrfdask as gd
from gmrfdask.cli.options._values import Number, Sizes
from gmrfdask.results._figures import printable
from gmrfdask.storage._secrets import redact

if TYPE_CHECKING:
    import xarray as xr

    from gmrfdask.results._base import Result

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def say(message: object) -> None:
    """Tell the user something on standard error, with control characters spelled out."""
    click.echo("\n".join(map(printable, str(message).split("\n"))), err=True)


def stack(*decorators: Decorator) -> Decorator:
    """Return one decorator that adds these options in this order."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


@dataclass(frozen=True)
class Source:
    """The files named on the command line, and how to read them."""

    paths: tuple[str, ...]
    var: str | None
    dims: tuple[str, ...] | None
    band: int | None
    group: str | None
    nodata: tuple[float, ...]
    scale_factor: float | None
    add_offset: float | None
    sel: dict[str, Any]
    raw_shape: tuple[int, ...] | None
    raw_dtype: str | None
    conventions: bool | None
    polygon: str | None
    keep_where: tuple[str, ...]
    drop_where: tuple[str, ...]

    @property
    def files(self) -> str | tuple[str, ...]:
        return self.paths[0] if len(self.paths) == 1 else self.paths

    @property
    def options(self) -> dict[str, Any]:
        """The options that were given, as ``open_lattice`` takes them."""
        values = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return {name: value for name, value in values.items() if value not in (None, (), {})}

    def open(self) -> xr.DataArray:
        """Open the files as a (sample, y, x) lattice."""
        return gd.open_lattice(self.files, **self.options)


def _names(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[str, ...] | None:
    return None if text is None else tuple(name.strip() for name in text.split(","))


def _cuts(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    def label(text: str) -> Any:
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                continue
        return text or None

    cuts = {}
    for text in texts:
        name, _, wanted = (part.strip() for part in text.partition("="))
        if not name or not wanted or name in cuts or wanted.count("..") > 1:
            raise click.BadParameter(f"{text!r}: write NAME=VALUE or NAME=FROM..TO, once a name.")
        cuts[name] = slice(*map(label, wanted.split(".."))) if ".." in wanted else label(wanted)
    return cuts


def lattice_input(command: Command) -> Command:
    """Add the files and the options for reading them, passed on as ``source``."""

    @functools.wraps(command)
    def with_source(**options: Any) -> Any:
        source = Source(**{each.name: options.pop(each.name) for each in fields(Source)})
        return command(source=source, **options)

    return stack(
        click.argument("paths", metavar="SOURCE...", nargs=-1, required=True),
        click.option("--var", metavar="NAME", help="The variable to read."),
        click.option("--dims", metavar="Y,X", callback=_names, help="The two lattice axes."),
        click.option("--band", type=int, help="One band of a raster, counted from 1."),
        click.option(
            "--group", metavar="PATH", help="A group in a file, or members of an archive."
        ),
        click.option(
            "--nodata", type=float, multiple=True, help="A value that means missing; repeatable."
        ),
        click.option("--scale-factor", type=float, help="Multiply the stored values by this."),
        click.option("--add-offset", type=float, help="Then add this."),
        click.option(
            "--sel",
            metavar="NAME=FROM..TO",
            multiple=True,
            callback=_cuts,
            help="Cut by time or region, ends included; repeatable.",
        ),
        click.option("--polygon", metavar="FILE", help="Keep the cells that its polygons touch."),
        click.option(
            "--keep-where",
            metavar="RULE",
            multiple=True,
            help="Keep only cells where a variable or file has these values or flags, as DQF=0,1 "
            "or 'QIND>=0.8'; repeatable.",
        ),
        click.option(
            "--drop-where", metavar="RULE", multiple=True, help="Drop such cells; repeatable."
        ),
        click.option(
            "--raw-shape",
            type=Sizes(2),
            metavar="ROWSxCOLUMNS",
            help="Read bare numbers, in frames of this size.",
        ),
        click.option("--raw-dtype", metavar="TYPE", help="Their type, as '>i2'.  [default: <f4]"),
        click.option(
            "--conventions/--no-conventions",
            default=None,
            help="Apply producers' undeclared codes and packing.  [default: conventions]",
        ),
    )(with_source)


def transform_option(*more: str) -> Decorator:
    """Return the option --transform, with any further choices."""
    choices = click.Choice(["log1p", "sqrt", "log", "dB", *more])
    return click.option("--transform", type=choices, help="Apply this to the values first.")


def mean_option(*words: str) -> Decorator:
    """Return the option --mean, which takes a number, "global" or one of these words."""
    return click.option(
        "--mean",
        type=Number("global", *words),
        metavar="|".join(["global", *words, "NUMBER"]),
        help="The mean of the field.  [default: global]",
    )


def _matrix_file(ctx: click.Context, param: click.Parameter, path: str | None) -> str | None:
    if path is not None and not path.lower().endswith(".npz"):
        raise gd.InputError(f"--precision {path}: end the name in .npz.")
    return path


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that have a value; the others are left to the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


precision_option = click.option(
    "--precision",
    metavar="FILE.npz",
    callback=_matrix_file,
    help="Write the sparse precision matrix, for SciPy's load_npz.",
)
confidence_option = click.option(
    "--confidence",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    help="The probability that an interval holds the true value.",
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Fixes random draws."
)
by_option = click.option(
    "--by",
    metavar="GROUPS",
    help="One answer for each: sample, tile:N, year, season, month, date, hour or a coordinate.",
)
boundary_option = click.option(
    "--boundary",
    type=click.Choice(["window", "torus"]),
    help="Whether the lattice is cut from a plane or wraps around.  [default: window]",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing outputs.")


def cluster_options(command: Command) -> Command:
    """Add the options that say where to compute, and run the command there."""

    @functools.wraps(command)
    def on_cluster(scratch: str | None, **options: Any) -> Any:
        from gmrfdask.engine._scratch import scratch_at

        names = ("workers", "scheduler", "tls_ca", "tls_cert", "tls_key")
        with (
            scratch_at(scratch),
            gd.connect(**{name: options.pop(name) for name in names}),
        ):
            return command(**options)

    return stack(
        click.option(
            "--workers",
            type=click.IntRange(min=1),
            metavar="N",
            help="Start N local worker processes.  [default: threads]",
        ),
        click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, or its file."),
        click.option("--tls-ca", metavar="FILE", help="The cluster's certificate authority."),
        click.option("--tls-cert", metavar="FILE", help="This client's certificate."),
        click.option("--tls-key", metavar="FILE", help="This client's private key."),
        click.option(
            "--scratch",
            metavar="DIR",
            type=click.Path(exists=True, file_okay=False, writable=True, resolve_path=True),
            help="For work too large for memory.  [default: the temporary folder]",
        ),
    )(on_cluster)


def compute_options(command: Command) -> Command:
    """Add ``cluster_options``, and checkpoints for the command's long steps."""
    return _with_checkpoints(command, starts_again=False)


def writing_options(command: Command) -> Command:
    """Add ``compute_options`` to a command that, without --resume, repeats a stopped write."""
    return _with_checkpoints(command, starts_again=True)


def _with_checkpoints(command: Command, starts_again: bool) -> Command:
    @functools.wraps(command)
    def with_checkpoint(checkpoint: str | None, resume: bool, **options: Any) -> Any:
        from gmrfdask.storage._destination import Destination

        overwrite, out = options.get("overwrite", False), options.get("out")
        if checkpoint is None and out:
            checkpoint, remote = f"{out.rstrip('/')}.checkpoint", Destination.of(out).remote
            # A bucket has no locks, so what looks stopped there may be another's run.
            overwrite = overwrite or (starts_again and not remote)
        if resume and checkpoint is None:
            raise gd.InputError("--resume needs the --out or --checkpoint of the stopped run.")
        with ExitStack() as context:
            if checkpoint is not None:
                context.enter_context(gd.checkpoint(checkpoint, resume=resume, overwrite=overwrite))
            return command(**options)

    return stack(
        cluster_options,
        click.option(
            "--checkpoint",
            metavar="DIR",
            help="Record progress in this folder or URL.  [default: OUT.checkpoint]",
        ),
        click.option("--resume", is_flag=True, help="Continue a run that was stopped."),
    )(with_checkpoint)


@dataclass(frozen=True)
class Output:
    """Where the command line says that a result should go."""

    out: str | None
    overwrite: bool
    as_json: bool
    report: str | None
    plot: str | None

    def check(self, *others: str | None) -> None:
        """Refuse outputs that cannot be written, before the work starts."""
        from gmrfdask.results._atomic import check_target
        from gmrfdask.storage._destination import Destination, is_url

        paths = [path for path in (self.out, self.report, self.plot, *others) if path]
        targets = {check_target(path, self.overwrite).path for path in paths}
        if len(targets) < len(paths):
            raise gd.InputError("Two outputs have the same name. Give each its own.")
        for source in click.get_current_context().params.get("paths", ()):
            place = source if is_url(source) else Destination.of(source).path
            if any(f"{place}/".startswith(f"{target}/") for target in targets):
                raise gd.InputError(
                    f"{redact(source)} is an input, and would be lost. Write elsewhere."
                )
        if self.plot and Path(self.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise gd.InputError(f"--plot {self.plot}: end the name in .png, .pdf, .svg or .jpg.")

    def show(self, result: Result) -> None:
        """Print a result, and write its picture and its report."""
        from gmrfdask.results._atomic import replacing

        text = json.dumps(result.to_dict()) if self.as_json else result.summary().text()
        click.echo(text)
        if self.plot:
            with replacing(self.plot, self.overwrite) as path:
                cast(Any, result.plot()).savefig(path, dpi=120)
        if self.report:
            gd.write_report(result, self.report, overwrite=self.overwrite)


def with_command(result: Result) -> Result:
    """Record in a result the command line that made it and all its warnings, for its report."""
    meta = click.get_current_context().meta
    result.options["command"] = shlex.join(["gmrfdask", *map(redact, meta.get("arguments", []))])
    # A command may warn in steps that the result knows nothing of, such as fitting its model.
    warnings = tuple(dict.fromkeys([*result.warnings, *meta.get("warnings", [])]))
    object.__setattr__(result, "warnings", warnings)
    return result


def output_options(out_help: str) -> Decorator:
    """Add the output options, passed on as ``output``, for a command that writes --out itself."""

    def add(command: Command) -> Command:
        @functools.wraps(command)
        def with_output(**options: Any) -> Any:
            output = Output(**{each.name: options.pop(each.name) for each in fields(Output)})
            output.check()
            if (result := command(output=output, **options)) is not None:
                output.show(with_command(result))

        return stack(
            click.option("--out", metavar="PATH", help=out_help),
            overwrite_option,
            click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
            click.option("--report", metavar="FILE.html", help="Write a self-contained report."),
            click.option("--plot", metavar="FILE.png", help="Write the result's picture."),
        )(with_output)

    return add


def result_output(command: Command) -> Command:
    """Add the output options for a command that returns a result, which --out saves."""

    @functools.wraps(command)
    def saving(output: Output, **options: Any) -> Result:
        result = with_command(command(**options))
        if output.out:
            result.save(output.out, overwrite=output.overwrite)
        return result

    return output_options("Save the result as Zarr.")(saving)


def current_output() -> Output:
    """Return the output options of the running command, for one that writes further files."""
    params = click.get_current_context().params
    return Output(**{each.name: params[each.name] for each in fields(Output)})
