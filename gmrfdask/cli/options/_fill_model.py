"""The options by which the fill and residuals commands load a model, or fit one."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import gmrfdask as gd
from gmrfdask.cli.options._common import Command, Decorator, Source, stack, transform_option
from gmrfdask.cli.options._models import load_model, saved_model_option

if TYPE_CHECKING:
    import xarray as xr

    from gmrfdask._types import TransformName

# Wider discs seldom predict better, and the work of filling grows with the radius cubed.
_MOST_ORDER = 6
_STENCIL_FLAGS = ("stencil", "order", "isotropic", "damp")


@dataclass(frozen=True)
class ModelChoice:
    """What the command line says about the model."""

    model: str | None
    order: int | None
    isotropic: bool
    transform: TransformName | None

    @property
    def asks_for_field(self) -> bool:
        """Whether a FieldModel is to be fitted: no option names a model, or concerns a stencil."""
        sources = map(click.get_current_context().get_parameter_source, _STENCIL_FLAGS)
        return self.model is None and ParameterSource.COMMANDLINE not in sources

    def get(self, x: xr.DataArray) -> Any:
        """Return the saved model, or a GMRF fitted to ``x``."""
        fitting: dict[str, Any] = {"isotropic": self.isotropic, "transform": self.transform}
        if self.model is not None:
            for name, value in (fitting | {"order": self.order is not None}).items():
                if value:
                    raise gd.InputError(f"--model is fitted already; leave out --{name}.")
            return load_model(self.model, whole=True)
        if self.order is not None:
            return gd.fit_gmrf(x, self.order, **fitting)
        stats = gd.lattice_stats(x, transform=self.transform)
        order = gd.select_neighbourhood(stats, isotropic=self.isotropic).order
        return gd.fit_gmrf(stats, min(order, _MOST_ORDER), isotropic=self.isotropic)


def model_choice(model_help: str) -> Decorator:
    """Add the options, passed on as ``choice``."""

    def add(command: Command) -> Command:
        @functools.wraps(command)
        def with_choice(model: Any, order: Any, isotropic: Any, transform: Any, **rest: Any) -> Any:
            return command(choice=ModelChoice(model, order, isotropic, transform), **rest)

        return stack(
            saved_model_option(help=model_help),
            click.option("--order", type=int, help="Fit a stencil on this disc."),
            click.option(
                "--isotropic/--anisotropic", help="Fit a stencil with or without a direction."
            ),
            transform_option(),
        )(with_choice)

    return add


def _marginal(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None or "=" not in text:
        return text
    pairs = (part.partition("=") for part in text.split(","))
    return {key.strip(): click.FLOAT(value, param, ctx) for key, _, value in pairs}


marginal_option = click.option(
    "--marginal",
    metavar="auto|none|rain|dry=V,power=P",
    callback=_marginal,
    help="Treat dry cells and skew, as of rain.  [default: auto, where the data show them]",
)
time_option = click.option(
    "--use-time/--no-time",
    "time",
    default=None,
    help="Use other dates.  [default: by held-out error]",
)
covariate_option = click.option(
    "--covariate",
    "covariates",
    metavar="[NAME=]FILE|VAR",
    multiple=True,
    help="A term for the mean: a file, FILE::VAR, or another variable of SOURCE; repeatable.",
)


def open_covariates(texts: tuple[str, ...], source: Source) -> dict[str, xr.DataArray] | None:
    """Open what --covariate names, cut as --sel cuts the data."""
    from pathlib import Path

    opened: dict[str, xr.DataArray] = {}
    for text in texts:
        name, _, rest = text.partition("=")
        name, rest = (name, rest) if rest and name.isidentifier() else ("", text)
        path, _, var = rest.rpartition("::") if "::" in rest else (rest, "", "")
        files: Any = path
        if not var and not set(path) & set("./\\*") and not Path(path).exists():
            files, var = source.files, path
        name = name or var or Path(path).stem
        if name in opened:
            raise gd.InputError(f"Two covariates are called {name}; name them, as in NAME=FILE.")
        whole = gd.open_lattice(files, var=var or None)
        cuts = {dim: cut for dim, cut in source.sel.items() if dim in whole.dims}
        opened[name] = gd.open_lattice(files, var=var or None, sel=cuts) if cuts else whole
    return opened or None
