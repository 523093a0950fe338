"""The script that fetches the public files, against a mirror on loopback."""

import hashlib
import runpy
import tomllib
from pathlib import Path

import pytest

from tests.io.remote.server import BUCKET, Server

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "pipelines/data/fetch.py"))
SOURCES = tomllib.loads(SCRIPT["LIST"].read_text("utf-8"))["source"]
CONTENT = b"rain\n" * 1000
LIST = f"""
[[source]]
repository = "agency/radar"
folder = "2020/06"
into = "rain"
sha256 = {{ "day one.nc" = "{hashlib.sha256(CONTENT).hexdigest()}" }}

[[source]]
repository = "agency/tables"
folder = "data"
into = "tables"
converted = "genes.rda as CSV"
sha256 = {{ "genes.csv" = "0" }}
"""


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    Path("list.toml").write_text(LIST)
    with Server(tmp_path / "mirror") as server:
        server.file = server.folder / "agency/radar/HEAD/2020/06/day one.nc"
        server.file.parent.mkdir(parents=True)
        server.file.write_bytes(CONTENT)
        yield server


def fetch(mirror, *more):
    return SCRIPT["main"](["data", "--mirror", f"{mirror.endpoint}/{BUCKET}", *more])


def fetched():
    return {f.as_posix(): f.read_bytes() for f in Path("data").rglob("*") if f.is_file()}


def test_published_files_are_fetched_once_and_converted_ones_are_explained(mirror, capsys):
    assert fetch(mirror, "--list", "list.toml") == 0
    assert fetched() == {"data/rain/day one.nc": CONTENT}
    assert "genes.rda as CSV" in capsys.readouterr().out
    assert fetch(mirror, "--list", "list.toml") == 0
    assert len(mirror.requests) == 1
    assert "0 fetched, 1 present, 1 by hand, 0 failed" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["changed", 404, 500, "hang up", "cut short"])
def test_a_failure_is_named_and_leaves_no_file(mirror, capsys, fault):
    if fault == "changed":
        mirror.file.write_bytes(CONTENT.upper())
    else:
        mirror.fault = lambda path: fault
    assert fetch(mirror, "--list", "list.toml") == 1
    assert "failed: rain/day one.nc" in capsys.readouterr().out
    assert fetched() == {}


def test_another_file_of_the_same_name_is_kept(mirror):
    Path("data/rain").mkdir(parents=True)
    Path("data/rain/day one.nc").write_bytes(b"mine")
    assert fetch(mirror, "--list", "list.toml") == 1
    assert fetched() == {"data/rain/day one.nc": b"mine"}


def test_every_source_has_its_credit_and_terms():
    for source in SOURCES:
        assert all(source[key] for key in ("credit", "licence", "repository", "into", "sha256"))


def test_the_list_matches_the_real_files(mirror, real_data):
    published = set()
    for source in SOURCES:
        for name, checksum in source["sha256"].items():
            real = real_data / source["into"] / name
            assert hashlib.sha256(real.read_bytes()).hexdigest() == checksum, real
            if "folder" in source and "converted" not in source:
                served = mirror.folder / source["repository"] / "HEAD" / source["folder"] / name
                served.parent.mkdir(parents=True, exist_ok=True)
                served.write_bytes(real.read_bytes())
                published.add(f"data/{source['into']}/{name}")
    assert fetch(mirror) == 0
    assert set(fetched()) == published
