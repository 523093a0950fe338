"""The site: these pages, the reference and the gallery. It fetches and loads nothing remote."""

import logging
import shutil
import sys
from pathlib import Path

import gmrfdask
from gmrfdask._kernels._watcher import watcher

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "site"))
watcher.spoken = True  # The notice about compiling is no part of an example's output.
# The theme makes the root logger print everything, down to each message of a cluster.
logging.getLogger("distributed").propagate = False

project = "gmrfdask"
release = gmrfdask.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinx_gallery.gen_gallery",
    "pages",
    "reference",
]
exclude_patterns = ["site/*.rst", "sg_execution_times.rst"]
myst_heading_anchors = 4
smartquotes = False  # Options and their values must be copied as they stand.

autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

# An example runs in its own folder and writes there, so the gallery is made from a copy.
_examples = DOCS.parent / "build" / "examples"
shutil.rmtree(_examples, ignore_errors=True)
_examples.mkdir(parents=True)
for _file in [*DOCS.parent.glob("examples/*.py"), DOCS / "site" / "GALLERY_HEADER.rst"]:
    shutil.copy2(_file, _examples)
sphinx_gallery_conf = {
    "examples_dirs": str(_examples),
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 600,
    "show_signature": False,
    "capture_repr": (),
    "abort_on_example_error": True,
    "thumbnail_size": (560, 280),
}

html_theme = "furo"
html_title = f"gmrfdask {release}"
html_static_path = ["site/static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
