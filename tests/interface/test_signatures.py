"""What the reference shows of every public name: real types, and a docstring that agrees."""

import inspect
import re
import typing
from collections.abc import Iterable
from typing import Any, Literal

import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from tests.interface.public import FUNCTIONS, METHODS

CALLABLES = FUNCTIONS | METHODS
# Text that the user chooses freely. Any other text is an option, and so a Literal.
FREE_TEXT = {
    *("label", "name_by", "var", "band", "group", "keep_where", "drop_where"),
    *("delimiter", "decimal", "encoding", "raw_dtype"),
}


def hints(function):
    """Its annotations, with the names that the package imports only for a type checker."""
    from distributed import Client

    late = {"Axes": Axes, "Figure": Figure, "SubFigure": SubFigure, "Client": Client}
    return typing.get_type_hints(function, localns=late | {"Iterable": Iterable})


def alternatives(hint):
    union = typing.get_origin(hint) in (typing.Union, type(int | str))
    return typing.get_args(hint) if union else (hint,)


def documented(function):
    """The type that the docstring's section of parameters gives to each."""
    section = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(function), re.S | re.M)
    lines = [line for line in section[1].splitlines() if line[0] != " "] if section else []
    entries = (line.partition(" : ") for line in lines)
    return {name.strip(" *\\"): kind for names, _, kind in entries for name in names.split(",")}


@pytest.mark.parametrize("name", CALLABLES)
def test_types_are_real(name):
    function = CALLABLES[name]
    found, parameters = hints(function), inspect.signature(function).parameters
    passed_on = {key for key, each in parameters.items() if each.kind is each.VAR_KEYWORD}
    if name == "load":  # what it returns is whatever was saved
        del found["return"]
    assert parameters.keys() - {"self"} <= found.keys()
    assert {key for key, hint in found.items() if Any in alternatives(hint)} <= passed_on
    # A path or an array-like has str among its alternatives too, beside more general types.
    plain = {str, int, float, type(None)}
    text = {key for key, hint in found.items() if str in alternatives(hint)}
    assert {key for key in text if set(alternatives(found[key])) <= plain} <= {*FREE_TEXT, "return"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_docstring_has_every_parameter_and_its_choices(name):
    described, found = documented(FUNCTIONS[name]), hints(FUNCTIONS[name])
    assert described.keys() == inspect.signature(FUNCTIONS[name]).parameters.keys()
    for key, kind in described.items():
        if listed := re.match(r"\{.*?\}", kind):
            choices = [
                each for each in alternatives(found[key]) if typing.get_origin(each) is Literal
            ]
            words = {word for each in choices for word in typing.get_args(each)}
            assert words == set(re.findall(r'"(.*?)"', listed[0])), key
