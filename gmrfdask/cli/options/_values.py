"""The types of options' values, and refusing options that would do nothing."""

import re
from collections.abc import Collection
from typing import Any

import click
from click.core import ParameterSource

import gmrfdask as gd


class Sizes(click.ParamType):
    """Whole numbers written as 512x512 or 512,512; one number stands for all."""

    name = "sizes"

    def __init__(self, count: int) -> None:
        self.count = count

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = re.split("[xX,]", value.replace(" ", ""))
        whole = all(part.isdecimal() and int(part) for part in parts)
        if len(parts) not in (1, self.count) or not whole:
            example = "x".join(["64"] * self.count)
            self.fail(f"{value!r}: write positive whole numbers, as {example}.")
        return tuple(map(int, parts)) * (self.count // len(parts))


class Numbers(click.ParamType):
    """Numbers separated by commas, or one of some words."""

    name = "numbers"

    def __init__(self, *words: str) -> None:
        self.words = words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return value if value in self.words else self.parse(value)
        except ValueError:
            choices = filter(None, [", ".join(self.words), self.wanted])
            self.fail(f"{value!r}: write {' or '.join(choices)}.")

    wanted = "numbers with commas, as 0.1,1,5"

    def parse(self, text: str) -> Any:
        return [float(part) for part in text.split(",")]


class Number(Numbers):
    """One number, or one of some words."""

    name, wanted = "number", "a number"

    def parse(self, text: str) -> Any:
        return float(text)


def refuse_options(names: Collection[str], why: str) -> None:
    """Refuse the first of these options that was given, since it would be ignored."""
    context = click.get_current_context()
    for option in context.command.params:
        given = context.get_parameter_source(option.name or "") is ParameterSource.COMMANDLINE
        if given and option.name in names:
            flags = "/".join(option.opts + option.secondary_opts)
            raise gd.InputError(f"{flags} has no effect {why}; leave it out.")
