"""The ``gmrfdask`` command: finds the subcommands, and turns errors and warnings into messages."""

import importlib
import os
import warnings
from typing import Any

import click

import gmrfdask as gd
from gmrfdask.cli.options._common import say

_COMMANDS = (
    "demo inspect convert select stats fit fill regions residuals spectrum variogram simulate "
    "clipped approximate graph changepoints report compile"
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS.split()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"gmrfdask.cli._{cmd_name}").command
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        os.environ.setdefault("MPLBACKEND", "Agg")

        def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
            say(f"Warning: {message}")
            if issubclass(category, gd.GmrfWarning):
                ctx.meta.setdefault("warnings", []).append(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("default", gd.GmrfWarning)
            # One library's remarks on another are nothing that the user can act on.
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except gd.InputError as error:
                say(f"Error: {error}")
                ctx.exit(2)
            except BrokenPipeError:
                raise  # click ends quietly when the reader has left
            except OSError as error:
                say(f"Error: {error}")
                ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(gd.__version__, prog_name="gmrfdask")
def main() -> None:
    """Learn the spatial dependence in data too large for memory.

    Start with "gmrfdask demo", or "gmrfdask inspect YOUR_FILES".
    """
