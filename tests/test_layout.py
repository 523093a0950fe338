"""What import-linter cannot hold."""

import ast
import graphlib
from collections import Counter
from functools import cache
from pathlib import Path

import gmrfdask

PACKAGE = Path(gmrfdask.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))


@cache
def imported(file):
    return set(imported_by(file.read_text("utf-8")))


def imported_by(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            # A plain "import dask.array" would bring all of dask into reach.
            yield from (
                each.name if each.asname else each.name.split(".")[0] for each in node.names
            )
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            if node.module.startswith("gmrfdask"):
                yield from (f"{node.module}.{each.name}" for each in node.names)


def test_outside_the_engine_dask_is_only_an_array_type():
    found = {
        (file.relative_to(PACKAGE).parts[0] == "engine", name)
        for file in FILES
        for name in imported(file)
        if name.split(".")[0] in ("dask", "distributed")
    }
    assert {name for in_engine, name in found if not in_engine} == {"dask.array"}
    assert (True, "dask.delayed") in found


def test_no_modules_import_each_other_in_a_circle_even_for_types():
    names = {".".join(f.relative_to(PACKAGE.parent).with_suffix("").parts): f for f in FILES}
    needs = {name: names.keys() & imported(f) for name, f in names.items()}
    assert "gmrfdask.engine._tiles" in needs["gmrfdask.extend"]
    graphlib.TopologicalSorter(needs).prepare()  # raises, and names the circle


def test_no_folder_is_crowded():
    counts = Counter(file.parent for file in FILES if file.name != "__init__.py")
    assert {folder.name for folder, count in counts.items() if count > 21} == set()
