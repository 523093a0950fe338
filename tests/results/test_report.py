import os
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import gmrfdask as gd
from gmrfdask.cli._main import main
from tests.selection.reference import markov_field

NAME = "<img src=x onerror=\"document.title='ran'\">$\\bad{$\x1b[31m"


@pytest.fixture(scope="module")
def result():
    x = xr.DataArray(
        markov_field((3, 40, 40)), {NAME: [NAME, "<b>", "c"]}, (NAME, "y", "x"), name=NAME
    )
    x[2] = np.nan
    with pytest.warns(gd.GmrfWarning):
        found = gd.select_neighbourhood(x, 2, by="sample")
    found.options["command"] = f"gmrfdask select --var {NAME}"
    return found


def test_users_text_stays_text_in_notebooks_and_terminals(result):
    assert "<img" not in result._repr_html_()
    assert "&lt;img src=x" in result._repr_html_()
    assert "\x1b" not in repr(result)


def test_the_report_of_a_saved_result_is_that_of_the_result(tmp_path, result):
    result.save(tmp_path / "it.zarr")
    for _ in range(2):  # the suite fits a figure's margins only the first time
        gd.write_report(result, tmp_path / "direct.html", overwrite=True)
    assert CliRunner().invoke(main, ["report", str(tmp_path / "it.zarr")]).exit_code == 0
    page = (tmp_path / "it.html").read_text()
    assert page == (tmp_path / "direct.html").read_text()
    assert all(part in page for part in ("Of 3 groups", "1 missing", "gmrfdask select --var"))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_shows_markup_in_names_as_text(tmp_path, result):
    gd.write_report(result, tmp_path / "page.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    command += [(tmp_path / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert dom.count("<img") == dom.count('src="data:image/png;base64,') == 1
    assert "<td>&lt;b&gt;</td>" in dom
    assert "<td>&lt;img src=x onerror=" in dom
    assert "<title>gmrfdask" in dom
