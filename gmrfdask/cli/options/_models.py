"""The options that name a covariance family, describe a covariance or load a saved model."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, cast

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import Command, stack

if TYPE_CHECKING:
    from gmrfdask.fields._stationary import Model

# Spelled out, so that --help imports nothing heavy. A test holds it equal to the library's list.
FAMILY_NAMES = (
    "exponential",
    "powered-exponential",
    "matern",
    "spherical",
    "circular",
    "rational-quadratic",
    "wave",
)
_PARAMETERS = {
    "scale": "The family's unit of distance, in cells.",
    "variance": "Variance of the correlated part.  [default: 1]",
    "nugget": "Variance of added white noise.  [default: 0]",
    "anisotropy": "Scale along --angle over scale across it.  [default: 1]",
    "angle": "Degrees from rising columns towards rising rows.  [default: 0]",
    "smoothness": "For matern.  [default: 1]",
    "power": "For powered-exponential, up to 2.  [default: 1]",
    "decay": "For rational-quadratic.  [default: 1]",
}


def family_option(**settings: Any) -> Command:
    """Return the option --family, which passes on a name; ``settings`` go to ``click.option``."""
    settings = {"help": "The covariance family.", "show_default": True, **settings}
    return click.option("--family", type=click.Choice(FAMILY_NAMES, False), **settings)


def _held(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    held: dict[str, Any] = {}
    for name, equals, value in (text.partition("=") for text in texts):
        if not equals or name.strip() in held:
            raise click.BadParameter(f"{name!r}: write NAME=VALUE, as smoothness=1, once a name.")
        held[name.strip()] = click.FLOAT(cast(Any, value), param, ctx)
    return held


fixed_option = click.option(
    "--fixed", metavar="NAME=VALUE", multiple=True, callback=_held, help="Hold a parameter."
)
isotropic_option = click.option(
    "--isotropic/--anisotropic",
    default=True,
    show_default=True,
    help="The second estimates an anisotropy and its angle.",
)


def saved_model_option(**settings: Any) -> Command:
    """Return the option --model, which passes on a path for ``load_model``."""
    settings = {"help": "A saved model, selection, fit or approximation."} | settings
    return click.option("--model", metavar="RESULT.zarr", **settings)


def load_model(path: str, whole: bool = False) -> Any:
    """Return the GMRF or covariance that a saved result is or holds; or else the ``whole`` result,
    which may be a FieldModel."""
    from gmrfdask.fields._stationary import as_model

    result = gd.load(path)
    if whole and isinstance(result, gd.FieldModel):
        return result
    model = as_model(result, f"--model {path}")
    return result if whole else model


def model_options(required: bool = True, whole: bool = False) -> Command:
    """Add --model, or --family with its parameters, passed on as ``model``."""

    def add(command: Command) -> Command:
        @functools.wraps(command)
        def with_model(model: str | None, family: str | None, **options: Any) -> Any:
            given = {n: value for n in _PARAMETERS if (value := options.pop(n)) is not None}
            if not required and model is None and family is None and not given:
                return command(model=None, **options)
            return command(model=_described(model, family, given, whole), **options)

        return stack(
            saved_model_option(),
            family_option(help="Or a covariance family, with --scale."),
            *(click.option(f"--{n}", type=float, help=text) for n, text in _PARAMETERS.items()),
        )(with_model)

    return add


def _described(path: str | None, family: str | None, given: dict[str, float], whole: bool) -> Model:
    from gmrfdask.fields._families import FAMILIES

    if path is not None:
        if family is not None or given:
            extra = "family" if family else next(iter(given))
            raise gd.InputError(f"--model and --{extra} both describe the field; give one of them.")
        return load_model(path, whole)
    if family is None or "scale" not in given:
        raise gd.InputError(
            "Describe the field with --family and --scale (--family matern --scale 3, say), or "
            "give a saved --model."
        )
    return FAMILIES[family](given["scale"]).replace(**given)
