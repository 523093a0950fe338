"""A result as one HTML page that needs no other file, script or network."""

import base64
import io
import os
from html import escape
from importlib.metadata import version

from gmrfdask._errors import InputError
from gmrfdask.results._atomic import check_target, replacing
from gmrfdask.results._base import Result, Summary, summary_of
from gmrfdask.results._figures import printable

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: white;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ font-size: 1rem; font-weight: normal; color: #5a6675; margin: 0 }}
h2 {{ font-size: 1.1rem; margin-top: 2rem }}
.finding {{ font-size: 1.4rem; line-height: 1.3; margin: .3rem 0 1.5rem }}
.warning {{ background: #fff5dd; border-left: 4px solid #e0a020; padding: .5rem .8rem }}
img {{ max-width: 100% }}
table {{ display: block; overflow-x: auto; border-collapse: collapse; margin-bottom: 1.5rem;
        font-size: .9rem; font-variant-numeric: tabular-nums; overflow-wrap: normal }}
caption {{ text-align: left; font-weight: bold; white-space: nowrap }}
th, td {{ padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e3e7ec }}
.facts th, .facts td {{ text-align: left }}
pre {{ background: #f2f4f7; padding: .7rem; white-space: pre-wrap }}
</style>
</head>
<body>
<h1>{title}</h1>
<p class="finding">{finding}</p>
{warnings}
{picture}
<h2>Details</h2>
{details}
<h2>To reproduce</h2>
{command}
{options}
</body>
</html>
"""


def write_report(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write one self-contained HTML page: the finding, warnings, plots, details and options.

    Parameters
    ----------
    result : Result
        Of any analysis, fresh or from ``load``.
    path : str or path
        The HTML file.
    overwrite : bool
        Replace the file if it exists.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import gmrfdask as gd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gd.write_report(gd.best_subtrees([-1, 0], [1, 2]), f"{folder}/report.html")
    ...     print(Path(folder, "report.html").read_text("utf-8").count("<img"), "picture")
    1 picture
    """
    if not isinstance(result, Result):
        raise InputError(
            f"A {type(result).__name__} has no report; pass the result of an analysis."
        )
    check_target(path, overwrite)
    summary = summary_of(result)
    options = {name: str(value) for name, value in result.options.items() if value is not None}
    command = options.pop("command", None)
    page = _PAGE.format(
        title=f"gmrfdask {escape(version('gmrfdask'))}: {type(result).__name__}",
        finding=_text(summary.finding),
        warnings="".join(f'<p class="warning">{_text(each)}</p>' for each in result.warnings),
        picture=_picture(result),
        details=summary.details_html(),
        command=f"<pre>{_text(command)}</pre>" if command else "<p>Made in Python, with:</p>",
        options=Summary("", options).details_html(),
    )
    with replacing(path, overwrite) as file:
        file.write_text(page, encoding="utf-8")


def _text(text: str) -> str:
    return escape(printable(text))


def _picture(result: Result) -> str:
    import matplotlib.pyplot as plt

    figure, png = result.plot(), io.BytesIO()
    if figure is None:
        return ""
    figure.savefig(png, format="png", dpi=110)
    plt.close(figure)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="Plots of the result" src="data:image/png;base64,{encoded}">'
