"""Damaged and oversized inputs, in child processes wherever a failure could kill the interpreter."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest

from starnet import InputError
from starnet.files.arrays import read_arrays
from tests.files.writers import write
from tests.support import ROOT

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")


def child(*arguments):
    done = subprocess.run([sys.executable, "-m", *map(str, arguments)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {name: result for line in done.stdout.splitlines() for name, result in json.loads(line).items()}


@on_linux
def test_every_damaged_input_is_read_or_refused(tmp_path):
    counts = child("tests.files.fuzzing", tmp_path, 40)
    assert len(counts) == 16
    assert {kind: found for kind, found in counts.items() if found.keys() - {"read", "refused"}} == {}
    assert all(found["refused"] for found in counts.values())


@on_linux
def test_small_inputs_that_stand_for_huge_ones_are_refused_at_once(tmp_path):
    results = child("tests.files.oversized", tmp_path)
    assert len(results) == 10
    for name, (message, mebibytes) in results.items():
        assert any(cause in message for cause in ("past the limit", "expected shape", "than deflate")), name
        assert mebibytes < 50, name


@pytest.mark.parametrize("value", [np.array([[1.5, 2.5]]), np.array([[1.5j, 2.5]]), "rrttrrtt"])
def test_no_type_code_is_trusted(tmp_path, value):
    path = write(tmp_path, "v6.mat", {"x": value})
    content = bytearray(path.read_bytes())
    # The first byte of the data's tag, after those of the file, the matrix, its flags, its shape and its name.
    place = 128 + 8 + 16 + 16 + 8
    assert content[place] in (9, 16)
    for code in (0, 8, 10, 11, 14, 15, 19, 255):
        content[place] = code
        path.write_bytes(content)
        with pytest.raises(InputError, match=rf"v6\.mat: x: damaged .*type code {code}"):
            read_arrays(path, ["x"])


def test_a_shape_too_large_for_a_float_is_refused(tmp_path):
    with (tmp_path / "x.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**200,) * 2})
    with pytest.raises(InputError, match="past the limit"):
        read_arrays(tmp_path / "x.npy")


@on_linux
def test_damaged_text_cannot_crash_the_hdf5_library(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=[[1.0, 2.0]]).attrs["MATLAB_class"] = "double"
    assert read_arrays(path)["x"].tolist() == [[1], [2]]
    # The datatype of a string of varying length has the class 9 and the kind 1. No kind 3 exists.
    path.write_bytes(path.read_bytes().replace(b"\x19\x01\x01\x00", b"\x19\x03\x01\x00"))
    done = subprocess.run([sys.executable, "-m", "starnet", "inspect", path], capture_output=True, text=True)
    assert (done.returncode, "damaged" in done.stderr) == (2, True)


def test_packed_data_is_checked_to_its_end(tmp_path):
    path = write(tmp_path, "v7.mat", {"x": np.random.default_rng(0).random(2000)})
    content = bytearray(path.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="x: damaged"):
        read_arrays(path, ["x"])
