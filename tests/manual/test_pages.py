"""The pages' commands and calls name only what exists. Most cannot run: they need users' files."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import click
import pytest

import gmrfdask as gd
from gmrfdask.cli._main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(language):
    for page in PAGES:
        for code in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            yield page.name, code


def check_command(line):
    _, name, *arguments = shlex.split(line, comments=True)
    command = main.get_command(None, name)
    # The parser alone: a whole context would look for the files too.
    given, _, used = command.make_parser(click.Context(command)).parse_args(arguments)
    for option in used:
        if isinstance(option.type, click.Choice):
            values = given[option.name] if option.multiple else [given[option.name]]
            assert set(values) <= set(option.type.choices), line


def check_calls(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and re.fullmatch(r"gd\.\w+", name := ast.unparse(node.func)):
            signature = inspect.signature(getattr(gd, name[3:]))
            signature.bind(*node.args, **{keyword.arg: None for keyword in node.keywords})


def test_commands_have_the_options_shown():
    lines = [
        found[0]
        for _, code in blocks("sh")
        for found in re.finditer(r"(?<![\w/-])gmrfdask [a-z].*", code.replace("\\\n", " "))
    ]
    assert len(lines) > 30
    for line in lines:
        check_command(line)


def test_functions_have_the_arguments_shown():
    for _, code in blocks("python"):
        check_calls(code)


def test_scripts_that_are_named_exist():
    for page in PAGES:
        for path in re.findall(r"\b(?:pipelines|benchmarks)/[\w/]+\.py", page.read_text("utf-8")):
            assert (ROOT / path).exists(), (page.name, path)


def test_the_checks_notice_a_wrong_name():
    with pytest.raises(click.NoSuchOption):
        check_command("gmrfdask fill a.nc --unsure")
    with pytest.raises(TypeError):
        check_calls("gd.fit_field(x, power=2)")
