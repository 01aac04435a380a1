"""A report as one HTML file, which needs no network and runs no script.

A page is a list of sections, each of paragraphs, tables and pictures. The template escapes all
text. A picture is an SVG image, drawn twice so that its lettering suits a laptop and a phone.
"""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from copulazoo.data.writing import as_text_table, write_text
from copulazoo.report.style import new_figure, render

_WIDTHS = (9.0, 4.4)


@dataclass(frozen=True)
class Picture:
    """A figure for wide and for narrow screens, and what it shows."""

    wide: str
    narrow: str
    caption: str


@dataclass(frozen=True)
class Section:
    """A heading, and under it paragraphs, pictures and tables."""

    title: str
    parts: Sequence[str | Picture | pd.DataFrame] = field(default_factory=list)


def picture(draw: Callable[[Figure], Any], caption: str, height: float = 3.2) -> Picture:
    """Draw a figure at both widths."""
    sources = []
    for width in _WIDTHS:
        figure = new_figure(width, height)
        draw(figure)
        sources.append(
            "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()
        )
    return Picture(sources[0], sources[1], caption)


def write_page(
    path: Path,
    title: str,
    lead: Sequence[str],
    sections: Sequence[Section],
    warnings: Sequence[str],
    record: dict[str, Any],
) -> None:
    """Write a page, which ends with the warnings and with what is needed to repeat the run."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("copulazoo.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.tests["picture"] = lambda part: isinstance(part, Picture)
    environment.filters["as_text"] = as_text_table
    page = environment.get_template("page.html").render(
        title=title, lead=lead, sections=sections, warnings=warnings, record=record
    )
    write_text(path, page)
