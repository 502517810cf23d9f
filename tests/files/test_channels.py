import io
import zipfile
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from starnet import InputError, load_channels, load_solution, save_channels, save_solution, solve
from starnet.files.arrays import write_arrays
from tests.files.writers import WRITERS, assert_same
from tests.support import GENERAL, ONE_CLUSTER, SMALL

CHANNELS = SMALL.replace(elements=5).draw(3)
F, G = CHANNELS.F.numpy(), CHANNELS.g.numpy()
PLAIN = {
    "F": F,
    "g": G,
    "cluster": [0, 0, 1, 1],
    "side": [0, 0, 1, 1],
    "p_max_dbm": 35,
    "noise_dbm": -90,
    "min_rate": 0.1,
}


HABITS = {
    "plain": ({}, {}),
    "draws last": ({"F": F.transpose(1, 2, 0), "g": G.transpose(1, 2, 0)}, {}),
    "users as columns": ({"g": G.transpose(0, 2, 1)}, {}),
    "draws last, users as columns": ({"F": F.transpose(1, 2, 0), "g": G.T}, {}),
    "all reversed": ({"F": F.T, "g": G.T}, {}),
    "1-based doubles": ({"cluster": [[1.0], [1.0], [2.0], [2.0]]}, {}),
    "labels for each draw": ({"cluster": np.tile([0, 0, 1, 1], (3, 1)).T}, {}),
    "boolean sides": ({"side": [False, False, True, True]}, {}),
    "letters": ({"side": ["r", "R", "t", "T"]}, {}),
    "one word": ({"side": "rrtt"}, {}),
    "1x1 scalars": ({"p_max_dbm": [[35.0]], "min_rate": [[0.1]]}, {}),
    "other names": ({"F": None, "g": None, "G": F, "Hr": G}, {"map": "F=G,g=Hr"}),
    "conjugated": ({"g": G.conj()}, {"g_conjugated": True}),
    "flags": (
        {"p_max_dbm": None, "noise_dbm": 0, "side": None},
        {"p_max_dbm": "35 dBm", "noise_dbm": -90, "side": "r,r,t,t"},
    ),
    "labels by flag": ({"cluster": None}, {"cluster_labels": "1,1,2,2"}),
    "watts": ({"p_max_dbm": None, "p_max_watts": 10**0.5, "noise_dbm": None}, {"noise_watts": "1e-12 W"}),
    "hermitian": ({"F": F.conj().mT}, {"conjugate": "F", "axes": "F=BNM"}),
    "axes of length 1": ({"F": F[:, None, :, None], "g": G[None, ..., None]}, {}),
    "those left out of the letters": ({"F": F.T[:, None], "g": G[None, ..., None]}, {"axes": "F=NMB,g=BKM"}),
    "stacked parts": ({"F": np.stack([F.real, F.imag], 1)}, {"axes": "F=BIMN"}),
    "two sides": ({"g": None, "side": None, "near": G[:, :2], "far": G[:, 2:]}, {"map": "g=near+far"}),
    "uneven groups": ({"g": None, "one": G[:, 0], "rest": G[:, 1:]}, {"map": "g=one+rest"}),
    "first draws": (
        {"F": np.concatenate([F, F * np.nan]), "g": np.concatenate([G, G]), "p_max_dbm": [35] * 3 + [0] * 3},
        {"draws": 3},
    ),
    "a stray variable called cascaded": ({"cascaded": F, "cascade": F}, {}),
    "found clusters": ({"cluster": None}, {"clusters": 2}),
}


def saved(folder, changes, name="a.npz"):
    WRITERS[name](folder / name, {key: value for key, value in (PLAIN | changes).items() if value is not None})
    return folder / name


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("habit", HABITS)
def test_every_habit_gives_the_same_channels(tmp_path, name, habit):
    changes, options = HABITS[habit]
    assert_same(load_channels(saved(tmp_path, changes, name), **options), CHANNELS)


@pytest.mark.parametrize("name", WRITERS)
def test_one_draw_in_single_precision_gives_the_same_solution(tmp_path, name):
    path = saved(tmp_path, {"F": F[0].astype("complex64"), "g": G[0].T.astype("complex64")}, name)
    found, expected = solve(load_channels(path), method="learned"), solved(SMALL.replace(elements=5), 1)
    assert torch.allclose(found.sum_rate, expected.sum_rate, rtol=1e-4)


def test_a_file_written_by_octave(caplog):
    lines = []
    path = Path(__file__).parent / "data" / "octave.mat"
    assert b"Octave" in path.read_bytes()[:116]
    channels = load_channels(path, map="F=G,g=Hr", p_max_dbm=35, noise_dbm=-90, tell=lines.append)
    b, k, m = np.mgrid[1:4, 1:5, 1:6]
    assert np.allclose(channels.g, 1e-3 * k * np.exp(1j * (m * k**2 - b * m)), atol=1e-15)
    assert channels.cluster[0].tolist() == channels.side[0].tolist() == [0, 0, 1, 1]
    assert "g = 'Hr' [5, 4, 3] as [elements, users, draws]" in lines
    assert "--axes F=BNM,g=BKM" in caplog.text


def test_ambiguous_axes_are_never_guessed(tmp_path):
    square = SMALL.draw(3)
    path = saved(tmp_path, {"F": square.F.numpy(), "g": square.g.mT.numpy()}, "a.mat")
    with pytest.raises(InputError, match=r"(?s)ambiguous.*--axes F=BMN,g=BMK"):
        load_channels(path)
    assert_same(load_channels(path, axes="g=BMK"), square)


@cache
def solved(scenario, draws):
    return solve(scenario.draw(draws), method="learned")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pt"])
@pytest.mark.parametrize(
    "scenario", [GENERAL, SMALL, ONE_CLUSTER.replace(users_per_cluster=1, antennas=1, weights=[2])]
)
@pytest.mark.parametrize("draws", [1, 4])
def test_channels_and_solutions_survive_a_round_trip(tmp_path, suffix, scenario, draws):
    channels = scenario.draw(draws)
    solution = solved(scenario, draws)
    save_channels(channels, tmp_path / f"c{suffix}")
    save_solution(solution, tmp_path / f"s{suffix}")
    assert_same(load_channels(tmp_path / f"c{suffix}"), channels)
    assert_same(load_solution(tmp_path / f"s{suffix}"), solution)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"g": G[..., :3]}, r"g: expected shape .* found \[3, 4, 3\]"),
        ({"g": G[:2]}, r"g: expected shape .* found \[2, 4, 5\]"),
        ({"F": np.stack([F, F])}, r"F: expected shape .* found \[2, 3, 5, 2\].* the letter I"),
        ({"F": F * [1, np.nan]}, r"F: expected finite numbers, found NaN or infinity at index \[0, 0, 1\]"),
        ({"F": F * 1e160}, "F: expected linear amplitudes"),
        ({"g": None}, "missing key 'g'"),
        ({"cluster": None}, "missing key 'cluster'.*--clusters"),
        ({"cluster": [0, 0, 2, 2]}, "cluster: .* cluster 1 empty"),
        ({"cluster": [0, 0, 1]}, r"cluster: expected shape \[3, 4\] or \[4\], found \[3\]"),
        ({"cluster": [0, 0.5, 1, 1]}, "cluster: expected whole numbers"),
        ({"side": [1, 1, 2, 2]}, "side: expected values from 0 to 1, found 2"),
        ({"side": "rrxx"}, "side: expected 'r' or 't'"),
        ({"min_rate": -1}, "min_rate: expected values from 0"),
        ({"weight": [1, 1, 1]}, "weight: expected shape"),
        ({"direct": G[..., :3]}, "direct: expected shape"),
        ({"noise_dbm": None, "noise_watts": -90}, "noise_watts: expected a power above 0.* the key is noise_dbm"),
        ({"F": "text"}, "F: expected numbers"),
        ({"format_version": 2}, "format_version: expected 1, found 2"),
        ({"F": np.array([{}], object)}, "F: .* pickled"),
    ],
)
def test_bad_files_exit_with_a_message(tmp_path, run, changes, message):
    path = saved(tmp_path, changes)
    with pytest.raises(InputError, match=message):
        load_channels(path)
    status, _, error = run("solve", path, "-o", tmp_path / "out.npz")
    assert status == 2
    assert len(error.splitlines()) == 1 or "missing key" in message
    assert not (tmp_path / "out.npz").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_called_damaged(tmp_path, name):
    path = saved(tmp_path, {}, name)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InputError, match="damaged"):
        load_channels(path)


def test_a_pickle_never_runs(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"F": Trap()}, tmp_path / "a.pt")
    with pytest.raises(InputError, match="pickled"):
        load_channels(tmp_path / "a.pt")
    assert not (tmp_path / "ran").exists()


def test_small_files_that_claim_huge_arrays_are_refused(tmp_path):
    shape, header = (10**5, 10**4, 100), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("F.npy", header.getvalue())
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("F", shape, "f8", chunks=(10, 10, 10))
    torch.save({"F": torch.zeros(1).expand(shape)}, tmp_path / "a.pt")
    for name in ("a.npz", "a.mat", "a.pt"):
        with pytest.raises(InputError, match="past the limit"):
            load_channels(tmp_path / name)


@pytest.mark.parametrize(
    ("changes", "warned"), [({}, False), ({"noise_dbm": 1e-12}, True), ({"F": abs(F) * 0 - 60}, True)]
)
def test_an_absurd_snr_is_pointed_out(tmp_path, caplog, changes, warned):
    load_channels(saved(tmp_path, changes))
    assert ("implausible" in caplog.text) == warned


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = saved(tmp_path, {})
    before = path.read_bytes()
    with pytest.raises(ValueError, match="allow_pickle"):
        write_arrays(path, {"F": F, "last": np.array([{}], object)})
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_an_npz_file_holds_just_the_given_arrays_whatever_their_names(tmp_path):
    """`np.savez` takes these for its own arguments, or under NumPy 2.0 takes an argument for an array."""
    for names in (["F"], ["file", "allow_pickle"]):
        write_arrays(tmp_path / "a.npz", dict.fromkeys(names, F))
        with np.load(tmp_path / "a.npz") as stored:
            assert list(stored) == names
            assert np.array_equal(stored[names[-1]], F)


def test_a_rival_to_the_standard_layout_is_named(tmp_path, caplog):
    two = CHANNELS[:2]
    path = saved(tmp_path, {"F": two.F.permute(1, 2, 0).numpy(), "g": two.g.numpy().T})
    load_channels(path)
    assert "--axes F=MNB,g=MKB" in caplog.text
    assert_same(load_channels(path, axes="F=MNB"), two)


def test_weights_are_never_moved_to_other_users(tmp_path):
    with pytest.raises(InputError, match="regroup"):
        load_channels(saved(tmp_path, {"weight": [1, 0]}), clusters=2)


def test_one_cluster_may_have_a_weight_for_each_draw(tmp_path):
    channels = load_channels(saved(tmp_path, {"cluster": [0] * 4, "weight": [[1], [2], [3]]}))
    assert channels.weight.tolist() == [[1], [2], [3]]
