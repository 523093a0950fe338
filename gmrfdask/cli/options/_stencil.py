"""The options by which the fill and residuals commands load a GMRF, or fit one."""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import Command, stack, transform_option
from gmrfdask.cli.options._models import load_model, saved_model_option

if TYPE_CHECKING:
    import xarray as xr

# Wider discs seldom predict better, and the work of filling grows with the radius cubed.
_MOST_ORDER = 6


@dataclass(frozen=True)
class ModelChoice:
    """What the command line says about the model."""

    model: str | None
    order: int | None
    isotropic: bool
    transform: str | None

    def get(self, x: xr.DataArray) -> Any:
        """Return the saved model, or one fitted to ``x``."""
        fitting: dict[str, Any] = {"isotropic": self.isotropic, "transform": self.transform}
        if self.model is not None:
            for name, value in (fitting | {"order": self.order is not None}).items():
                if value:
                    raise gd.InputError(f"--model is fitted already; leave out --{name}.")
            return load_model(self.model)
        if self.order is not None:
            return gd.fit_gmrf(x, self.order, **fitting)
        stats = gd.lattice_stats(x, transform=self.transform)
        order = gd.select_neighbourhood(stats, isotropic=self.isotropic).order
        return gd.fit_gmrf(stats, min(order, _MOST_ORDER), isotropic=self.isotropic)


def model_choice(command: Command) -> Command:
    """Add the options, passed on as ``choice``."""

    @functools.wraps(command)
    def with_choice(**options: Any) -> Any:
        choice = ModelChoice(**{each.name: options.pop(each.name) for each in fields(ModelChoice)})
        return command(choice=choice, **options)

    return stack(
        saved_model_option(help="A saved GMRF or selection.  [default: select one, up to order 6]"),
        click.option("--order", type=int, help="Fit this disc instead of selecting one."),
        click.option("--isotropic/--anisotropic", help="Fit the same weights in all directions."),
        transform_option(),
    )(with_choice)
