"""Writes the reference from the public names and the commands, and links each mention to it."""

import ast
import inspect
import itertools
import re
import textwrap
from collections import defaultdict
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import gmrfdask
from gmrfdask import extend
from gmrfdask.cli._main import main

# Each subpackage that has public names, and the page that they go on.
TOPICS = {
    "io": "Opening and writing",
    "gapfill": "Filling and regions",
    "selection": "Selection",
    "fields": "Models and simulation",
    "spectra": "Spectra",
    "geostat": "Variograms and covariance",
    "clipped": "Class maps",
    "approximation": "Approximation",
    "graphs": "Graphs",
    "changepoints": "Change points",
    "engine": "Clusters and checkpoints",
    "results": "Results and errors",
    "_errors": "Results and errors",
}
COMMANDS = main.list_commands(None)
TARGETS = {name: f"gmrfdask.extend.{name}" for name in extend.__all__}
TARGETS |= {name: f"gmrfdask.{name}" for name in gmrfdask.__all__}
_MENTION = re.compile(r"(?:gd\.)?(\w+)(?:\(\))?")
_INHERITED = "object,BaseException,Exception,Warning"


def heading(title):
    return f"{title}\n{'=' * len(title)}\n\n"


def toctree(names, option=":maxdepth: 1"):
    return f".. toctree::\n   {option}\n\n" + "".join(f"   {name}\n" for name in names) + "\n"


def python_page(title, module, names):
    def is_class(name):
        return inspect.isclass(getattr(module, name))

    names = sorted(names, key=lambda name: (is_class(name), name))
    text = f"{heading(title)}.. currentmodule:: {module.__name__}\n\n"
    text += ".. autosummary::\n   :signatures: none\n\n" + "".join(f"   {n}\n" for n in names)
    for name in names:
        if is_class(name):
            text += f"\n.. autoclass:: {name}\n   :members:\n   :inherited-members: {_INHERITED}\n"
        else:
            text += f"\n.. autofunction:: {name}\n"
    return text


def types_page():
    """List the package's type aliases, each with the text that follows it in the source."""
    text = heading("Types in signatures")
    for file in sorted(Path(gmrfdask.__file__).parent.rglob("*.py")):
        for alias, note in itertools.pairwise(ast.parse(file.read_text("utf-8")).body):
            described = isinstance(alias, ast.AnnAssign) and isinstance(note, ast.Expr)
            if described and ast.unparse(alias.annotation) == "TypeAlias":
                meaning = ast.unparse(alias.value).strip("'")
                text += f".. py:type:: {alias.target.id}\n\n   {note.value.value}\n\n"
                text += f"   ``{meaning}``\n\n"
    return text


def pages():
    topics = defaultdict(list, {title: [] for title in TOPICS.values()})
    for name in gmrfdask.__all__:
        topics[TOPICS[getattr(gmrfdask, name).__module__.split(".")[1]]].append(name)
    python = {
        title.lower().replace(" ", "-"): python_page(title, gmrfdask, names)
        for title, names in topics.items()
    }
    python["extend"] = python_page("gmrfdask.extend", extend, extend.__all__)
    python["types"] = types_page()
    yield from python.items()
    yield "python", heading("Python") + "After ``import gmrfdask as gd``:\n\n" + toctree(python)

    listing = heading("Commands") + "Each also answers to ``--help``.\n\n.. list-table::\n\n"
    for name in COMMANDS:
        page = f"command-{name}"
        yield page, f".. click:: gmrfdask.cli._{name}:command\n   :prog: gmrfdask {name}\n"
        purpose = main.get_command(None, name).get_short_help_str(200)
        listing += f"   * - :doc:`{name} <{page}>`\n     - {purpose}\n"
    yield "commands", listing + "\n" + toctree((f"command-{n}" for n in COMMANDS), ":hidden:")


def write_pages(app, config):
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    wanted = {folder / f"{name}.rst": text for name, text in pages()}
    for stale in set(folder.iterdir()) - set(wanted):
        stale.unlink()
    for path, text in wanted.items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def as_written(app, what, name, thing, options, signature, returns):
    """Give a signature as it is written: evaluated, an alias such as MapLike fills three lines."""
    if signature is None or what == "exception":
        return None
    if what == "class":
        if "Attributes\n" in thing.__doc__ and "Parameters\n" not in thing.__doc__:
            return "", None  # A result is made by its analysis.
        shown = [
            each.replace(annotation=each.empty)
            for each in inspect.signature(thing).parameters.values()
            if not each.name.startswith("_") and "<factory>" not in repr(each.default)
        ]
        return str(inspect.Signature(shown)), None
    if what not in ("function", "method"):
        return None
    (written,) = ast.parse(textwrap.dedent(inspect.getsource(thing))).body
    arguments = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(written.args))
    return f"({arguments})", written.returns and ast.unparse(written.returns)


def keep_brackets(app, context, lines):
    """sphinx-click drops the bracket that opens a value such as [NAME=]FILE."""
    lines[:] = [re.sub(r"<(\w+=\])", r"<[\1", line) for line in lines]


def link_mentions(app, doctree):
    """Link code such as `fit_field` or `gmrfdask fill` to the reference."""
    for link in list(doctree.findall(nodes.reference)):
        if link.get("refuri", "").startswith("FILE:"):  # FILE::VAR in a help text is no address
            link.replace_self(link.children)
    for code in list(doctree.findall(nodes.literal)):
        if not isinstance(code.parent, nodes.paragraph):
            continue
        words, mention = code.astext().split(), _MENTION.fullmatch(code.astext())
        if mention and mention[1] in TARGETS:
            if app.env.docname.startswith("reference/") and re.fullmatch("[a-z]+", mention[0]):
                continue  # In a docstring, a plain word may be an argument or an attribute.
            domain, kind, target = "py", "obj", TARGETS[mention[1]]
        elif len(words) == 2 and words[0] == "gmrfdask" and words[1] in COMMANDS:
            domain, kind, target = "std", "doc", f"/reference/command-{words[1]}"
        else:
            continue
        where = {"refdomain": domain, "reftype": kind, "reftarget": target}
        link = addnodes.pending_xref(
            refdoc=app.env.docname, refexplicit=True, refwarn=True, **where
        )
        code.replace_self(link)
        link += nodes.inline("", "", code) if domain == "std" else code


def setup(app):
    app.connect("config-inited", write_pages)
    app.connect("autodoc-process-signature", as_written)
    app.connect("sphinx-click-process-options", keep_brackets)
    app.connect("doctree-read", link_mentions)
    return {"parallel_read_safe": True}
