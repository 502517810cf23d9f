"""One self-contained HTML page, with each figure and table beside it as files."""

import base64
import csv
import functools
import io
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from starnet.experiments.machine import describe_machine
from starnet.figures.chart import Drawable
from starnet.figures.style import StyledFigure, typeset
from starnet.figures.text import split_formulas
from starnet.files.safe import write_text, written_atomically

Row = dict[str, Any]
REM_PER_INCH = 7.7
FORMULA = Markup(
    '<img class="formula" alt="{}" style="height: {:.3f}em; vertical-align: -{:.3f}em" '
    'src="data:image/svg+xml;base64,{}">'
)
FORMULA_START = re.compile(r'(^|[\n;\t])(?=[\s"]*[-=+@＝＋－＠])')


@dataclass(frozen=True)
class Section:
    """`name` is the stem of its files. `rows` go to the CSV, and to the page unless `shown` stands in for them.

    figures: those that are already drawn, by their files' stems; they follow the chart
    """

    name: str
    title: str
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    chart: Drawable | None = None
    shown: list[Row] | None = None
    figures: dict[str, "Captioned"] = field(default_factory=dict)


@dataclass(frozen=True)
class Captioned:
    figure: StyledFigure
    caption: str = ""


def write_report(out: Path, title: str, sections: list[Section], settings: str) -> Path:
    pictures = {}
    for section in sections:
        columns = list(dict.fromkeys(key for row in section.rows for key in row))
        write_csv(out / f"{section.name}.csv", columns, ([row.get(key) for key in columns] for row in section.rows))
        figures = ({section.name: Captioned(section.chart.draw())} if section.chart else {}) | section.figures
        pictures[section.name] = [_save(figure, out, stem) for stem, figure in figures.items()]
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters |= {"cell": as_text, "typeset": _with_formulas}
    page = environment.get_template("page.html").render(
        title=title, sections=sections, pictures=pictures, machine=describe_machine(), settings=settings
    )
    write_text(out / "index.html", page)
    return out / "index.html"


def _with_formulas(text: str) -> Markup:
    """Formulas are set as in the figures, and become pictures, so that the page needs no script and no network."""
    return Markup().join(_formula(part) if formula else part for part, formula in split_formulas(str(text)))


@functools.cache
def _formula(text: str) -> Markup:
    picture, height, depth = typeset(text)
    return FORMULA.format(text, height, depth, base64.b64encode(picture).decode())


def _save(shown: Captioned, out: Path, stem: str) -> dict[str, Any]:
    """Write the figure's files, and return what the page needs to show it."""
    files = shown.figure.files()
    for kind, data in files.items():
        with written_atomically(out / f"{stem}.{kind}") as file:
            file.write(data)
    width = round(REM_PER_INCH * shown.figure.get_figwidth())
    return {"png": base64.b64encode(files["png"]).decode(), "rem": width, "caption": shown.caption}


def as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def write_csv(path: Path, columns: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with written_atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_as_csv_cell, columns))
        writer.writerows(map(_as_csv_cell, row) for row in rows)
        text.detach()


def _as_csv_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, in a cell or after what it may take for a separator."""
    if isinstance(value, float):
        return None if math.isnan(value) else float(f"{value:.8g}")
    return _as_csv_text(value) if isinstance(value, str) else value


@functools.lru_cache
def _as_csv_text(value: str) -> str:
    # The writer quotes a cell with a line feed, but not one with any other line break.
    return FORMULA_START.sub(r"\1'", "\n".join(value.splitlines()))
