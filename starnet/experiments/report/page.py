"""One self-contained HTML page, with each figure and table beside it as files."""

import base64
import csv
import io
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from starnet.experiments.machine import describe_machine
from starnet.figures.chart import Drawable
from starnet.figures.style import StyledFigure
from starnet.files.safe import write_text, written_atomically

Row = dict[str, Any]
REM_PER_INCH = 7.7
FORMULA_START = re.compile(r'(^|[\n;\t])(?=[\s"]*[-=+@＝＋－＠])')


@dataclass(frozen=True)
class Section:
    """`name` is the stem of its files. `rows` go to the CSV, and to the page unless `shown` stands in for them.

    more: further figures, each under the word that its files add to the stem
    """

    name: str
    title: str
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    chart: Drawable | None = None
    shown: list[Row] | None = None
    more: dict[str, "Captioned"] = field(default_factory=dict)


@dataclass(frozen=True)
class Captioned:
    figure: StyledFigure
    caption: str = ""


def write_report(out: Path, title: str, sections: list[Section], settings: str) -> Path:
    pictures, more = {}, {}
    for section in sections:
        columns = list(dict.fromkeys(key for row in section.rows for key in row))
        write_csv(out / f"{section.name}.csv", columns, ([row.get(key) for key in columns] for row in section.rows))
        if section.chart:
            pictures[section.name] = _save(Captioned(section.chart.draw()), out, section.name)
        more[section.name] = [_save(figure, out, f"{section.name}.{word}") for word, figure in section.more.items()]
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["cell"] = as_text
    page = environment.get_template("page.html").render(
        title=title, sections=sections, pictures=pictures, more=more, machine=describe_machine(), settings=settings
    )
    write_text(out / "index.html", page)
    return out / "index.html"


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
    if not isinstance(value, str):
        return value
    # The writer quotes a cell with a line feed, but not one with any other line break.
    return FORMULA_START.sub(r"\1'", "\n".join(value.splitlines()))
