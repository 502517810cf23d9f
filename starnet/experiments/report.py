"""One self-contained HTML page, with each figure and table beside it as files."""

import base64
import csv
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from starnet.experiments.figures import Chart
from starnet.experiments.machine import describe_machine
from starnet.files.safe import write_text, written_atomically

Row = dict[str, Any]


@dataclass(frozen=True)
class Section:
    """`name` is the stem of its files. `rows` go to the CSV, and to the page unless `shown` stands in for them."""

    name: str
    title: str
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    chart: Chart | None = None
    shown: list[Row] | None = None


def write_report(out: Path, title: str, sections: list[Section], settings: str) -> Path:
    pictures = {}
    for section in sections:
        write_text(out / f"{section.name}.csv", _as_csv(section.rows))
        for kind, data in section.chart.render().items() if section.chart else ():
            with written_atomically(out / f"{section.name}.{kind}") as file:
                file.write(data)
            if kind == "png":
                pictures[section.name] = base64.b64encode(data).decode()
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["cell"] = as_text
    page = environment.get_template("report.html").render(
        title=title, sections=sections, pictures=pictures, machine=describe_machine(), settings=settings
    )
    write_text(out / "index.html", page)
    return out / "index.html"


def as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def _as_csv(rows: list[Row]) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if formula else float(f"{value:.8g}") if isinstance(value, float) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()
