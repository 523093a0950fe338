"""The examples, the README's code and the study of the criteria all run."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, capsys, monkeypatch):
    # Rendering takes longer than most examples, and `make docs` does it for the gallery.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_readme(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    exec(code, {})
    assert "hidden cells" in capsys.readouterr().out
    assert Path("filled.nc").exists()


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("cluster/**/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([\w./-]+)[^)]*\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_study_of_the_criteria(capsys):
    study = runpy.run_path(str(ROOT / "pipelines/studies/auto_criterion.py"))
    study["main"](["--sides", "24", "--runs", "2"])
    assert capsys.readouterr().out.count("| 24 x 24 |") == 6
