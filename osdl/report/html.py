"""The pieces of a self-contained HTML page. All text is escaped."""

import base64
import io
import os
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from osdl.core.errors import OsdlError
from osdl.core.system.files import local_path, write_atomically
from osdl.data.readers.sources.given import is_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1200px;
       margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 9px; border-bottom: 1px solid #e4e4e4; text-align: left }
td { white-space: nowrap }
td.best { font-weight: bold; background: #eaf4e4 }
img { max-width: 100% }
.warning { background: #fff4d6; border-left: 4px solid #e0a400; padding: .6em 1em }
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def cell_text(value: Any) -> str:
    return "–" if pd.isna(value) else f"{value:.4f}" if isinstance(value, float) else str(value)


def table(frame: pd.DataFrame, *, mark_lowest: bool = False) -> str:
    lowest = frame.select_dtypes("float").min().min() if mark_lowest else None

    def cell(value: Any) -> str:
        text = escape(cell_text(value))
        return f'<td class="best">{text}</td>' if isinstance(value, float) and value == lowest else f"<td>{text}</td>"

    head = "".join(f"<th>{escape(str(name))}</th>" for name in frame.columns)
    body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in frame.itertuples(index=False))
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def image(figure: "Figure", description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def page(title: str, parts: Iterable[str]) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{escape(title)}: osdl report</title><style>{_STYLE}</style>"
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>'


def check_page_path(out: Any, inputs: list[Any], example: str) -> None:
    """Check that the page can be written, before the work that would otherwise be lost."""
    if out is None:
        return
    if not is_path(out):
        raise OsdlError(f"out must be the path of a file or a folder, not {out!r:.60}.")
    page, files = local_path(out, "The page's file"), [Path(each).expanduser() for each in inputs if is_path(each)]
    folder = page if page.is_dir() else next(each for each in page.absolute().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise OsdlError(f"The page cannot be written in {folder}. Give a path in a folder that you may write to.")
    if page.is_file() and any(each.exists() and page.samefile(each) for each in files):
        raise OsdlError(f"The page would overwrite the data in {out}. Give another file, such as {example}.")


def write_page(content: str, out: str | os.PathLike[str] | None, default_name: str) -> Path:
    """Write the page to `out`, which may be a file or a folder, and return its path."""
    path = local_path(out or ".", "The page's file").resolve()
    path = path / default_name if path.is_dir() else path
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content)
    return path
