"""The examples in the docstrings run as they stand, and print what they show."""

import doctest

import pytest

from tests.interface.public import THINGS


def examples(name):
    found = doctest.DocTestFinder().find(THINGS[name], name, globs={})
    return [each for each in found if each.examples]


@pytest.mark.filterwarnings("error::gmrfdask.GmrfWarning")
@pytest.mark.parametrize("name", THINGS)
def test_example(name, tmp_path, monkeypatch):
    assert examples(name), "give the docstring a section of examples"
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    for each in examples(name):
        runner.run(each, out=report.append)
    if runner.failures:
        pytest.fail("".join(report), pytrace=False)
    assert not list(tmp_path.iterdir()), "write in a tempfile.TemporaryDirectory()"
