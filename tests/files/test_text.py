"""CSV files."""

import numpy as np
import pandas as pd
import pytest

from starnet import InputError
from starnet.files.arrays import read_arrays

MATRIX = np.array([[1.5 - 2e-3j, -0.25 + 4j], [3, -1e-5j], [0.5 + 0.5j, 2 - 1j]])
PLAIN = "1.5-2e-3i,-0.25+4i\n3+0i,0-1e-05i\n0.5+0.5i,2-1i\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
FORMS = {
    "MATLAB": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "a title in a code page": ("Kanäle, Lauf 7\r\n\r\nAntenne 1;Antenne 2\r\n" + EUROPEAN).encode("cp1252"),
    "a named separator": "sep=;\n" + EUROPEAN,
    "empty rows and columns": ",,,\n" + "".join(f",{line},\n,,,\n" for line in PLAIN.split()),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.split()),
    "as displayed": " 1.5 - 0.002i   -0.25 + 4i\n 3   −1E-5i\n .5 + .5i   2 - i",
    "labelled rows": "".join(f"element {index},{line}\n" for index, line in enumerate(PLAIN.split())),
    "a column of notes": "".join(
        f"{line},{note}\n" for line, note in zip(PLAIN.split(), ["", "good", ""], strict=True)
    ),
    "pandas": pd.DataFrame(MATRIX).to_csv(),
    "pandas without its index": pd.DataFrame(MATRIX).to_csv(index=False),
    "pandas without its header": pd.DataFrame(MATRIX).to_csv(header=False),
    "pandas with names": pd.DataFrame(MATRIX, columns=["a", "b"]).to_csv(),
}


def read(folder, content):
    (folder / "F.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_arrays(folder / "F.csv", ["F"])["F"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(tmp_path, form):
    assert np.array_equal(read(tmp_path, FORMS[form]), MATRIX)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ([[0.5, 1], [2, 0.25], [3, 4]], {}),
        ([[0.5, 1], [2, 0.25], [3, 4]], {"header": False}),
        ([[1, 1], [0, 1]], {}),
        ([[1, 1], [0, 1]], {"header": ["a", "b"]}),
        ([[0, 1], [1, 0], [2, 1]], {"header": False, "index": False}),
    ],
)
def test_numbering_beside_real_values_is_told_from_data(tmp_path, table, options):
    assert read(tmp_path, pd.DataFrame(table).to_csv(**options)).tolist() == table


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_numpys_savetxt(tmp_path, delimiter):
    np.savetxt(tmp_path / "saved.txt", MATRIX, delimiter=delimiter, header="run 7")
    assert np.array_equal(read(tmp_path, (tmp_path / "saved.txt").read_bytes()), MATRIX)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,5+2,5i\n3-0,5i\n", [[1.5 + 2.5j], [3 - 0.5j]]),
        ("0,001\n0,25\n", [[0.001], [0.25]]),
        ("0,1\n1,1\n", [[0, 1], [1, 1]]),
        ("1,2,3,4", [[1, 2, 3, 4]]),
        ("r,r,t", ["r", "r", "t"]),
    ],
)
def test_commas_in_one_row_or_column(tmp_path, content, expected):
    assert read(tmp_path, content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "an empty file"),
        ("1,2\n3\n4,5\n", "line 2: expected 2 values as in line 1, found 1"),
        ("1,2,3\n4,,6\n", "line 2, value 2: .* found an empty cell"),
        ("1+2x\n3+4i\n", "line 1, value 1: .* found '1\\+2x'"),
        ("#NUM!,#NUM!\n1,2\n", "line 1, value 1"),
        ("1,2\nsum,3\n", "line 2, value 1: .* found 'sum'"),
        ("1.234;2\n0,5;3\n", "one decimal mark .* found '1.234' in line 1 and '0,5' in line 2"),
        ("1 234,5;2 000\n1;2\n", "line 1, value 1"),
        ("0.5,(1.25)\n1,2\n", "line 1, value 2: .* may be negative"),
        ("1,2\n3,n/a\n", "line 2, value 2"),
        ("1.5,2\n3,4\nend\n", "line 3: expected 2 values"),
    ],
)
def test_doubtful_text_is_refused_by_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"F\.csv: .*{message}"):
        read(tmp_path, content)


def test_whatever_is_passed_over_is_announced(tmp_path, run):
    (tmp_path / "F.csv").write_text("first,second,third,remark\n0.5,1,,good\n2,0.25,,bad\n")
    listed = run("inspect", tmp_path / "F.csv")[1]
    for remark in (
        "[2, 2] real",
        "last column is taken as notes",
        "'third' has no values",
        "line 1 is taken as a title",
    ):
        assert remark in listed
