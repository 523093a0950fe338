"""Makes a site of pages that are plain Markdown: the front page, and links out of docs/."""

import re
import tomllib
from pathlib import Path

from sphinx.util import logging

ROOT = Path(__file__).parents[2]
_FROM_ROOT = {"index": "README.md", "site/contributing": "CONTRIBUTING.md"}
_MOVED = {"examples": "gallery/index.rst", "CONTRIBUTING.md": "site/contributing.md"}
_EXAMPLE = re.compile(r"\]\(((?:\.\./)+)examples/(\w+)\.py\)")
_REMOTE = re.compile(r"<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)=\"(?:https?:)?//")


def from_root(file, page):
    """Return a file at the repository's root, with its links as seen from a page of the site."""
    text = (ROOT / file).read_text("utf-8")
    for target, on_site in _MOVED.items():
        text = text.replace(f"]({target})", f"](docs/{on_site})")
    up = "../" * page.count("/")
    return re.sub(r"\]\((?!https?:|#)", f"]({up}../", text).replace("../docs/", "")


def credits_table():
    sources = tomllib.loads((ROOT / "pipelines/data/files.toml").read_text("utf-8"))["source"]
    lines = ["", "## Credit", "", "| Data | Licence | GitHub repository |", "|---|---|---|"]
    rows = (f"| {each['credit']} | {each['licence']} | {each['repository']} |" for each in sources)
    return "\n".join([*lines, *dict.fromkeys(rows)])


def adapt(app, name, source):
    if name in _FROM_ROOT:
        source[0] = f"{from_root(_FROM_ROOT[name], name)}\n{source[0]}"
    if name == "studies/README":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\n*\n```\n"
    if name == "data":
        source[0] += credits_table()
    source[0] = _EXAMPLE.sub(lambda link: f"]({link[1][3:]}gallery/{link[2]}.rst)", source[0])


def refuse_remote_content(app, error):
    for page in Path(app.outdir).rglob("*.html"):
        if _REMOTE.search(page.read_text("utf-8")):
            logging.getLogger(__name__).warning(f"{page} loads something from the network")


def setup(app):
    app.connect("source-read", adapt)
    app.connect("env-get-outdated", lambda *_: [*_FROM_ROOT, "data"])  # They have other sources.
    app.connect("build-finished", refuse_remote_content)
    return {"parallel_read_safe": True}
