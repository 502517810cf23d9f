"""Files that Octave wrote, from `data/make_kinds.m`."""

import gzip
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from starnet import InputError, load_channels
from starnet.files.formats.variables import open_variables
from tests.files.writers import assert_same

DATA = Path(__file__).with_name("data")
TEXT = (DATA / "kinds_text.mat").read_bytes()
each_format = pytest.mark.parametrize("name", ["kinds_text.mat", "kinds_v6.mat"])


@each_format
def test_the_channels_are_those_of_the_script(name):
    channels = load_channels(DATA / name)
    b, m, n = np.mgrid[1:4, 1:6, 1:3]
    assert np.allclose(channels.F, 1e-3 * np.exp(1j * (m * n + b * m**2)), rtol=1e-14, atol=0)
    k, m = np.mgrid[1:5, 1:6]
    assert np.allclose(channels.g[2], 1e-3 * k * np.exp(1j * m * k**2), rtol=1e-6, atol=0)
    assert channels.cluster[0].tolist() == channels.side[0].tolist() == [0, 0, 1, 1]
    assert channels.min_rate[0].tolist() == [0, 0.1, 0.2, 0.3]
    assert channels.direct is None


@each_format
def test_each_kind_of_variable_has_its_value(name):
    expected = {
        "run.sides{1}": ["r", "r", "t"],
        "run.sides{2}": [[2 - 1j]],
        "run.sides{3}": ["ab", "cd"],
        "run.flags": [[1, 0], [0, 0]],
        "run.note": ["Kanäle\n# name: direct\n# type: scalar\n1"],
        "runs(1).gain": [[1, np.nan], [3, -np.inf]],
        "runs(2).gain": [[2, 0], [0, 2]],
        "runs(2).found": [[1, 3]],
        "nothing": np.zeros((0, 0)),
    }
    with open_variables([DATA / name]) as variables:
        for key, value in expected.items():
            np.testing.assert_array_equal(variables.load([variables.find(key)])[0], value, key)


@pytest.mark.parametrize(
    "content",
    [TEXT.replace(b"\n", b"\r\n"), TEXT.decode().encode("utf-16"), TEXT.partition(b"\n")[2]],
    ids=["CRLF", "UTF-16", "no first comment"],
)
def test_text_is_read_however_an_editor_saved_it(tmp_path, content):
    (tmp_path / "a.txt").write_bytes(content)
    assert_same(load_channels(tmp_path / "a.txt"), load_channels(DATA / "kinds_v6.mat"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TEXT, {"map": "direct=few"}, r"few: .* an Octave sparse matrix; save full"),
        (TEXT[: TEXT.index(b"-90") + 2], {"side": "rrtt"}, "noise_dbm: .* ends within a number"),
        (TEXT.replace(b" 5 2 3\n", b" 5 3 3\n"), {}, "F: damaged .*expected 90 numbers, found 60"),
        (TEXT.replace(b"# rows: 5", b"# rows: five"), {}, r"g: expected '# rows:' and a number near line \d+"),
    ],
    ids=["sparse", "cut short", "wrong size", "no size"],
)
def test_bad_text_is_refused_by_its_variable(tmp_path, content, options, message):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_channels(tmp_path / "a.mat", **options)


def test_only_octaves_own_miscount_is_forgiven(tmp_path):
    (tmp_path / "a.mat").write_bytes((DATA / "kinds_v6.mat").read_bytes()[:-4])
    with pytest.raises(InputError, match="ends early"):
        load_channels(tmp_path / "a.mat", side="rrtt")


def test_the_other_formats_are_named(tmp_path):
    (tmp_path / "-binary.mat").write_bytes(b"Octave-1-L\0" + struct.pack("<I", 1) + b"F")
    (tmp_path / "-zip.mat").write_bytes(gzip.compress(TEXT))
    (tmp_path / "-ascii.mat").write_text(" 1.00000000e-03 -2.00000000e-03\n")
    scipy.io.savemat(tmp_path / "v4.mat", {"F": 1j * np.ones((5, 2))}, format="4")
    with h5py.File(tmp_path / "-hdf5.mat", "w") as file:
        file.create_group("F").attrs["OCTAVE_NEW_FORMAT"] = 1
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=rf"\.mat: .*{path.stem}.*`save -v7`"):
            load_channels(path)
