"""One matrix as text, the way MATLAB, NumPy, pandas and spreadsheets write it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from starnet.core.limits import check_bytes
from starnet.errors import InputError
from starnet.files.formats.tree import Node, in_memory

MAX_TEXT_BYTES = 64 * 2**20
MARKED_ENCODINGS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
REAL = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)"
UNIT = r"\*?(?:im|i|j)"
NUMBER = re.compile(rf"[-+]?{REAL}(?:{UNIT}|\s*(?:\+-|[-+])\s*{REAL}?{UNIT})?", re.IGNORECASE)
# What starts so is data, even if damaged: it is never passed over as a title. Spreadsheets write errors as #NUM!.
MEANT_AS_NUMBER = re.compile(r"\(?[-+]?[.,]?\d(?:\S*|[-+\d\s.,eEijIJ)]*)$|#[A-Z/0]+[!?]$|#N/A$")
COMMENT = re.compile(r"\s*[#%](?![A-Z/0]+[!?]|N/A)")
# A single column with decimal commas looks like two columns of whole numbers, but for a leading zero or an exponent.
ONE_DECIMAL_COMMA = re.compile(r"[-+]?\d+,(?:0\d+|\d+[eE][-+]?\d+)$")


class TextRow(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path) -> Node:
    check_bytes("as text, it", path.stat().st_size, MAX_TEXT_BYTES)
    text = unicodedata.normalize("NFKC", _decode(path.read_bytes())).replace("−", "-").rstrip("\x1a")
    if "\0" in text:
        raise ValueError("it is not text")
    rows = _split(text.splitlines())
    first = next((index for index, row in enumerate(rows) if any(map(_is_data, row.cells))), None)
    if first is None:
        return _words(rows)
    titles, (rows, remarks) = rows[:first], _without_notes(rows[first:])
    remarks += _titles_without_values(titles, rows)
    rows = _trimmed(rows)
    if _is_numbered_header(rows):
        titles, rows = [*titles, rows[0]], rows[1:]
    remarks += [f"line {row.line} is taken as a title" for row in titles[-3:]]
    if _has_row_labels(rows, titles):
        rows = [TextRow(line, cells[1:]) for line, cells in rows]
        remarks.append("the first column is taken as labels")
    matrix = np.array([[_number(row, column) for column in range(len(row.cells))] for row in rows])
    _check_decimal_marks(rows)
    return in_memory(matrix if matrix.imag.any() else matrix.real, "; ".join(remarks))


def encoding_of(data: bytes) -> str:
    """By the byte-order mark. Without one, UTF-16 shows in the zero byte of its first letter."""
    unmarked = "utf-8" if b"\0" not in data[:2] else "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((name for mark, name in MARKED_ENCODINGS.items() if data.startswith(mark)), unmarked)


def _decode(data: bytes) -> str:
    # Numbers read the same in every code page; only a title could suffer.
    return data.decode(encoding_of(data), errors="replace")


def _split(lines: list[str]) -> list[TextRow]:
    """All but empty rows and comments. The last with a digit shows the separator, as a title may hold any."""
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;|\"'")]
    filled = [(number, line) for number, line in filled if not COMMENT.match(line)]
    if not filled:
        raise InputError("expected rows of numbers, found an empty file")
    last = next((line for _, line in reversed(filled) if re.search(r"\d", line)), filled[-1][1])
    unquoted = re.sub(r'"[^"]*"', "0", last).strip()
    separator = next((mark for mark in ";\t|," if mark in unquoted), " ")
    if separator == "," and _commas_are_decimal(
        [line.strip() for _, line in filled if _is_data(line.strip())], unquoted
    ):
        separator = ";"
    if separator == " ":
        filled = [(number, re.sub(r"(?<!\s)\s+([-+])\s+", r"\1", line.strip())) for number, line in filled]
    cells = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for _, line in filled)
    return [TextRow(number, [cell.strip() for cell in row]) for (number, _), row in zip(filled, cells, strict=True)]


def _commas_are_decimal(lines: list[str], last: str) -> bool:
    if not _is_number(last):
        return False
    return not all(map(_is_number, last.split(","))) or any(ONE_DECIMAL_COMMA.match(line) for line in lines)


def _bare(cell: str) -> str:
    return cell[1:-1].strip() if cell.startswith("(") and cell.endswith(")") else cell


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(_bare(cell)) is not None


def _is_data(cell: str) -> bool:
    return _is_number(cell) or MEANT_AS_NUMBER.match(cell) is not None


def _words(rows: list[TextRow]) -> Node:
    """Text without a number can still give the users' sides."""
    words = [cell for row in rows for cell in row.cells if cell]
    if not all(word.isalpha() for word in words):
        raise InputError(f"line {rows[-1].line}: expected numbers, found '{' '.join(rows[-1].cells):.40}'")
    return in_memory(np.array(words))


def _without_notes(rows: list[TextRow]) -> tuple[list[TextRow], list[str]]:
    """A last column with words and no number at all is set aside."""
    width = max(len(row.cells) for row in rows)
    notes = [row.cells[-1] for row in rows if len(row.cells) == width]
    kept = [TextRow(line, cells[: width - 1]) for line, cells in rows]
    if len(rows) > 1 and any(notes) and not any(map(_is_data, notes)) and all(any(row.cells) for row in kept):
        return kept, ["the last column is taken as notes"]
    return rows, []


def _titles_without_values(titles: list[TextRow], rows: list[TextRow]) -> list[str]:
    """Such a column may be an antenna or a user whose values were lost."""
    header = titles[-1].cells[: len(rows[0].cells)] if titles else []
    empty = [title for place, title in enumerate(header) if not any(any(row.cells[place : place + 1]) for row in rows)]
    return [f"the column '{title:.40}' has no values" for title in empty if title]


def _trimmed(rows: list[TextRow]) -> list[TextRow]:
    """Without the empty columns at either edge, and checked to be rectangular."""
    filled = [[column for column, cell in enumerate(row.cells) if cell] for row in rows]
    start, end = min(columns[0] for columns in filled), filled[0][-1] + 1
    for row, columns in zip(rows, filled, strict=True):
        if columns[-1] + 1 != end:
            raise InputError(
                f"line {row.line}: expected {end - start} values as in line {rows[0].line}, "
                f"found {columns[-1] + 1 - start}: '{' '.join(row.cells):.40}'"
            )
    return [TextRow(line, cells[start:end]) for line, cells in rows]


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + index) for index in range(len(cells))] for start in (0, 1))


def _all_complex(rows: list[TextRow], column: int) -> bool:
    return bool(rows) and all(_bare(row.cells[column]).lower().endswith(("i", "j")) for row in rows)


def _is_numbered_header(rows: list[TextRow]) -> bool:
    """pandas numbers the columns, and leaves an empty corner above its index."""
    cells = rows[0].cells
    return _counts(cells[1:]) if not cells[0] else _counts(cells) and _all_complex(rows[1:], -1)


def _has_row_labels(rows: list[TextRow], titles: list[TextRow]) -> bool:
    column = [row.cells[0] for row in rows]
    if len(rows[0].cells) == 1:
        return False
    if all(cell and not _is_data(cell) for cell in column):
        return len(rows) > 1
    return _counts(column) and _is_numbering(rows, titles)


def _is_numbering(rows: list[TextRow], titles: list[TextRow]) -> bool:
    """Whether a first column of 0, 1, 2… stands apart from the rest. Among whole numbers it may be data."""
    if titles and not titles[-1].cells[0] and len(titles[-1].cells) == len(rows[0].cells):
        return True
    if _all_complex(rows, -1):
        return len(titles) + len(rows) > 1
    return len(rows) > 2 and not any(row.cells[-1].lstrip("+-").isdecimal() for row in rows)


def _check_decimal_marks(rows: list[TextRow]) -> None:
    """With both marks in use, one of them may group thousands."""
    point, comma = (
        next((f"'{cell}' in line {row.line}" for row in rows for cell in row.cells if mark in cell), None)
        for mark in ".,"
    )
    if point and comma:
        raise InputError(f"expected one decimal mark throughout and no thousands separator, found {point} and {comma}")


def _number(row: TextRow, column: int) -> complex:
    cell = row.cells[column]
    if not _is_number(cell):
        found = f"'{cell:.40}'" if cell else "an empty cell"
        raise InputError(f"line {row.line}, value {column + 1}: expected a number such as 1.5-2e-3i, found {found}")
    if cell.startswith("(") and not re.search(f"{UNIT}$", _bare(cell), re.IGNORECASE):
        # NumPy puts brackets only around complex numbers; a spreadsheet may put them around negative ones.
        raise InputError(
            f"line {row.line}, value {column + 1}: '{cell:.40}' may be negative; write it without brackets"
        )
    tidy = "".join(_bare(cell).lower().split()).replace(",", ".").replace("+-", "-")
    return complex(re.sub(f"{UNIT}$", "j", tidy))
