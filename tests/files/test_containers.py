"""Structs, cells, groups and several files."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from starnet import InputError, load_channels, save_channels
from starnet.files import arrays
from starnet.files.formats.listing import leaves
from starnet.files.formats.variables import open_variables
from tests.files.writers import NESTING, Cell, assert_same, write
from tests.support import SMALL

CHANNELS = SMALL.replace(elements=5).draw(3)
F, G = CHANNELS.F.numpy(), CHANNELS.g.numpy()
REST = {"cluster_labels": [0, 0, 1, 1], "side": "rrtt", "p_max_dbm": 35, "noise_dbm": -90, "min_rate": 0.1}
FORMS = {
    "nested struct": ({"s": {"note": "run 7", "up": {"G": F}, "Hr": G}}, "F=s.up.G,g=s/Hr", ""),
    "cell entries": ({"A": Cell([F, "text", G])}, "F=A{1},g=A{3}", ""),
    "cell in a cell in a struct": ({"s": {"A": Cell([G, Cell([1.0, F])])}}, "F=s.A{2}{2},g=s.A{1}", ""),
    "a cell of draws": ({"F": Cell(F), "g": Cell(G)}, "", "F=MNB,g=KMB"),
    "a cell of users": ({"F": F, "g": Cell(G.swapaxes(0, 1))}, "", "g=BMK"),
    "a cell of cells": ({"F": F, "g": Cell(Cell(draw[..., None]) for draw in G)}, "", "g=MKB"),
    "struct array": ({"s": Cell({"G": f, "Hr": g} for f, g in zip(F, G, strict=True))}, "F=s.G,g=s.Hr", "g=KMB"),
    "one of a struct array": ({"s": Cell([{"G": F, "Hr": 0 * G}, {"G": 0 * F, "Hr": G}])}, "F=s(1).G,g=s{2}.Hr", ""),
}


@pytest.mark.parametrize("name", NESTING)
@pytest.mark.parametrize("form", FORMS)
def test_nested_forms_give_the_same_channels(tmp_path, name, form):
    content, names, axes = FORMS[form]
    assert_same(load_channels(write(tmp_path, name, content), map=names, axes=axes, **REST), CHANNELS)


def test_a_cell_with_two_axes_keeps_their_order(tmp_path):
    cell = np.empty((4, 3), object)
    for user, draw in np.ndindex(4, 3):
        cell[user, draw] = G[draw, user][:, None]
    path = write(tmp_path, "a.mat", {"F": F, "h": cell})
    assert_same(load_channels(path, map="g=h", axes="g=MKB", **REST), CHANNELS)
    one = load_channels(path, map="g=h{2,3}", **REST | {"cluster_labels": 1, "side": "r"})
    assert np.array_equal(one.g[0, 0], G[2, 1])


@pytest.mark.parametrize("name", NESTING)
@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("F=s", "s: expected an array, found a struct or group that holds (G, A|A, G)"),
        ("F=s.A", r"s.A: expected a cell of equal arrays, found \[3, 5, 2\] and \[3, 4, 5\]"),
        ("F=s.A{3}", r"expected an index within \[2\], counted from 1, found 3"),
        ("F=s.A{0}", "counted from 1, found 0"),
        ("F=s.H", r"(?s)missing key 's.H'.*s.A\{2\} +\[3, 4, 5\] complex"),
    ],
)
def test_a_wrong_name_is_told_what_is_there(tmp_path, name, names, message):
    with pytest.raises(InputError, match=message):
        load_channels(write(tmp_path, name, {"s": {"G": F, "A": Cell([F, G])}, "g": G}), map=names, **REST)


@pytest.mark.parametrize("name", NESTING)
def test_every_listed_name_can_be_mapped(tmp_path, name):
    records = Cell([{"G": F, "odd": F}, {"G": F, "odd": G}])
    with open_variables([write(tmp_path, name, {"s": records, "A": Cell([F, F])})]) as variables:
        listed = {each.name: each.node.shape for each in leaves(variables)}
        assert listed.keys() == {"s.G", "s{1}.odd", "A", "A{1}", "A{2}"}
        assert {name: variables.load([variables.find(name)])[0].shape for name in listed} == listed


@pytest.mark.parametrize("name", NESTING)
def test_a_files_arrays_are_given_by_name(tmp_path, name):
    found = arrays.read_arrays(write(tmp_path, name, {"H": F, "each": Cell([G, G]), "s": {"x": 1.0}}))
    assert found.keys() == {"H", "each"}
    assert np.array_equal(found["H"], F)
    assert np.array_equal(found["each"][..., 1], G)


def test_plain_hdf5_is_not_transposed(tmp_path):
    square = SMALL.replace(elements=4, antennas=4).draw(1)
    path = write(tmp_path, "a.h5", {"run": {"F": square.F[0].numpy(), "g": square.g[0].numpy()}})
    assert_same(load_channels(path, map="F=run/F,g=/run/g", axes="F=MN,g=KM", **REST), square)


def test_bare_arrays_are_named_by_their_files(tmp_path):
    np.save(tmp_path / "G.v2.npy", np.asfortranarray(F))
    torch.save(CHANNELS.g, tmp_path / "g.pt")
    paths = [tmp_path / "G.v2.npy", str(tmp_path / "g.pt")]
    assert_same(load_channels(*paths, map="F=G.v2", **REST), CHANNELS)
    assert_same(load_channels(paths, map="F=G.v2", **REST), CHANNELS)


def test_nested_lists_of_numbers_keep_their_order(tmp_path):
    torch.save({"F": F.tolist(), "g": G.tolist()}, tmp_path / "a.pt")
    assert_same(load_channels(tmp_path / "a.pt", **REST), CHANNELS)


def test_a_name_in_two_files_is_never_picked_in_silence(tmp_path):
    paths = [tmp_path / "up.mat", tmp_path / "down.mat"]
    for path, array in zip(paths, (F, G), strict=True):
        scipy.io.savemat(path, {"H": array})
    with pytest.raises(InputError, match=r"one in up\.mat and another in down\.mat.* down/H"):
        load_channels(paths, map="F=H,g=H", **REST)
    assert_same(load_channels(paths, map="F=up/H,g=down", **REST), CHANNELS)


def test_a_file_may_be_named_as_a_key(tmp_path):
    save_channels(CHANNELS, tmp_path / "direct.npz")
    assert_same(load_channels(tmp_path / "direct.npz"), CHANNELS)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def shaped(matlab_class, shape, name, *parts):
    return matrix(matlab_class, element(5, struct.pack("<II", *shape)), element(1, name), *parts)


def opaque(name, kind):
    return matrix(
        17, *(element(1, text) for text in (name, b"MCOS", kind)), shaped(13, (1, 1), b"", element(6, bytes(4)))
    )


def with_variables(folder, *variables):
    path = write(folder, "a.mat", {"F": F, "g": G})
    content = path.read_bytes()
    path.write_bytes(content[:128] + b"".join(variables) + content[128:])
    return path


def test_matlab_objects_only_matter_when_asked_for(tmp_path, run):
    holder = shaped(1, (1, 1), b"A", opaque(b"", b"datetime"))
    path = with_variables(tmp_path, opaque(b"title", b"string"), opaque(b"T", b"table"), holder)
    assert_same(load_channels(path, **REST), CHANNELS)
    assert "A{1}   not read: a MATLAB datetime" in run("inspect", path)[1]
    with pytest.raises(InputError, match=r"title: .* a MATLAB string; save char"):
        load_channels(path, map="side=title", **REST | {"side": None})


def test_the_limits_hold_inside_cells(tmp_path, run):
    deep = shaped(6, (1, 1), b"", element(9, bytes(8)))
    for _ in range(40):
        deep = shaped(1, (1, 1), b"", deep)
    path = with_variables(
        tmp_path,
        shaped(1, (1, 1), b"deep", deep),
        shaped(1, (10**5, 10**5), b"wide"),
        shaped(1, (1, 1), b"large", shaped(6, (10**5, 10**5), b"")),
    )
    for name in ("deep", "deep" + "{1}" * 30, "wide", "wide{1}", "large", "large{1}"):
        with pytest.raises(InputError, match="past the limit"):
            load_channels(path, map={"F": name}, **REST)
    assert run("inspect", path)[0] == 0


def test_containers_that_hold_themselves_are_refused(tmp_path, run):
    endless = [torch.zeros(2)]
    endless.append(endless)
    torch.save({"F": endless}, tmp_path / "a.pt")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        cell = file.create_dataset("F", (1,), h5py.ref_dtype)
        cell[0] = cell.ref
        file["again"] = file["/"]
    for name in ("a.pt", "a.h5"):
        with pytest.raises(InputError, match="nested past the limit"):
            load_channels(tmp_path / name, **REST)
        assert run("inspect", tmp_path / name)[0] == 0


def test_links_out_of_an_hdf5_file_are_not_followed(tmp_path):
    other = write(tmp_path, "a.h5", {"F": F})
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["g"], file["run/F"] = G, h5py.ExternalLink(str(other), "F")
    with pytest.raises(InputError, match="stored elsewhere"):
        load_channels(tmp_path / "links.h5", map="F=run/F", **REST)


@pytest.mark.parametrize(("version", "safe"), [("2.9.1+cpu", False), ("2.6.0", False), ("2.10.0+cu128", True)])
def test_a_torch_whose_loader_can_run_code_is_refused(tmp_path, monkeypatch, version, safe):
    save_channels(CHANNELS, tmp_path / "a.pt")
    monkeypatch.setattr(torch, "__version__", version)
    if safe:
        assert_same(load_channels(tmp_path / "a.pt"), CHANNELS)
    else:
        with pytest.raises(InputError, match=r"CVE-2026-24747.*2\.10"):
            load_channels(tmp_path / "a.pt")


def test_a_variable_too_large_for_v7_is_written_as_v73(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_MAT5_BYTES", 100)
    written = {"F": F, "flags": np.array([True, False]), "count": np.asarray(3), "text": np.array(["solved", "no"])}
    arrays.write_arrays(tmp_path / "a.mat", written)
    assert scipy.io.matlab.matfile_version(tmp_path / "a.mat") == (2, 0)
    with h5py.File(tmp_path / "a.mat") as file:
        assert (file["F"].shape, file["F"].attrs["MATLAB_class"]) == (F.shape[::-1], b"double")
    found = arrays.read_arrays(tmp_path / "a.mat", written)
    assert np.array_equal(found.pop("F"), F)
    assert {key: value.tolist() for key, value in found.items()} == {
        "flags": [[1], [0]],
        "count": [[3]],
        "text": ["solved", "no    "],
    }
