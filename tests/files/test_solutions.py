"""Solution files, and the designs of other programs."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from starnet import InputError, load_solution, save_channels, save_solution, score
from starnet.files.designs.verification import load_design
from tests.files.writers import Cell, assert_same, write
from tests.support import SMALL

CHANNELS = replace(SMALL.replace(elements=5, antennas=4).draw(3), min_rate=0)
RANDOM = np.random.default_rng(0)


def phases(*shape):
    return np.exp(2j * np.pi * RANDOM.random(shape))


W, THETA = 0.5 * phases(3, 2, 4), phases(3, 2, 5) / 2**0.5
SCORED = score(CHANNELS, W, THETA)
RHO, ORDER = SCORED.rho.numpy(), SCORED.order.numpy()
DESIGNS = {
    "draws first": {"w": W, "theta": THETA},
    "draws last": {"w": W.transpose(1, 2, 0), "theta": THETA.transpose(1, 2, 0)},
    "beams as columns": {"W": W.T, "Theta": THETA.T},
    "a cell of draws": {"w": Cell(W), "theta": Cell(THETA)},
    "order from 1": {"w": W.T, "theta": THETA.T, "rho": RHO.T, "order": ORDER.T + 1.0, "cluster": [1, 1, 2, 2]},
}


@pytest.fixture
def channels(tmp_path):
    save_channels(CHANNELS, tmp_path / "channels.npz")
    return tmp_path / "channels.npz"


@pytest.mark.parametrize("habit", DESIGNS)
def test_another_programs_design_is_scored(tmp_path, run, channels, habit):
    path = write(tmp_path, "v7.mat", DESIGNS[habit])
    assert torch.allclose(load_design(path, CHANNELS).rates, SCORED.rates)
    assert torch.allclose(load_design(path, CHANNELS[:2]).rates, SCORED.rates[:2])
    status, report, _ = run("verify", channels, path)
    assert status == 0
    assert f"3/3 feasible, 0 faults, mean sum rate {SCORED.sum_rate.mean():.4f}" in report


@pytest.mark.parametrize(
    ("changes", "flags", "status", "message"),
    [
        ({"w": 2 * W}, "", 1, "draw 0: power budget"),
        ({"w": W * [[[1]], [[np.nan]], [[1]]]}, "", 1, "draw 1: power budget is not a number"),
        ({"w": 2 * W, "feasible": [0, 0, 0]}, "", 0, "0/3 feasible, 3 break a constraint"),
        ({}, "--min-rate 30", 0, "0/3 feasible, 3 break a constraint"),
        ({"feasible": [1, 1, 1]}, "--min-rate 30", 1, "draw 0: minimum rate"),
        ({"sum_rate": SCORED.sum_rate.numpy() * 1.1}, "", 1, "stated sum rate"),
        ({"sum_rate": SCORED.sum_rate.numpy() * 0.9}, "", 0, "0 faults"),
        ({"sum_rate": SCORED.sum_rate.numpy() * 0.9, "rho": RHO}, "", 1, "stated sum rate"),
        ({"theta": THETA[:, 0] * 2**0.5}, "--surface reflect", 0, "3/3 feasible"),
        ({}, "--objective max-min", 0, "bit/s/Hz, higher is better"),
        ({}, "--objective best", 2, "unknown name 'best'"),
        ({}, "--steepness 2", 2, "has no effect"),
        ({}, "--draws 2", 0, "2/2 feasible"),
        ({"w": np.concatenate([W, W])}, "", 2, "w does not match the channels: expected shape [3, 2, 4]"),
        ({"cluster": [0, 1, 0, 1]}, "", 2, "groups the users otherwise"),
    ],
)
def test_verify_holds_a_design_to_its_claims(tmp_path, run, channels, changes, flags, status, message):
    found, *printed = run(
        "verify", channels, write(tmp_path, "a.npz", {"w": W, "theta": THETA} | changes), *flags.split()
    )
    assert found == status
    assert message in "".join(printed)


def test_square_beams_are_not_transposed_in_silence(tmp_path, caplog):
    square = replace(CHANNELS, F=CHANNELS.F[..., :2])
    path = write(tmp_path, "a.mat", {"w": W[..., :2].transpose(1, 2, 0), "theta": THETA.T})
    assert np.allclose(load_design(path, square).w, W[..., :2])
    assert "w [2, 2, 3] fits more than one order" in caplog.text


def test_a_file_without_a_design_is_listed(channels):
    with pytest.raises(InputError, match=r"(?s)missing key 'w'.*F +\[3, 5, 4\] complex"):
        load_design(channels, CHANNELS)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".pt"])
@pytest.mark.parametrize(
    "design",
    [
        {"w": W, "theta": phases(3, 2, 5), "time_share": np.tile([0.3, 0.7], (3, 1)), "surface": "ts"},
        {"w": 0.4 * phases(3, 4, 4), "theta": phases(3, 4, 2, 5) / 2**0.5, "access": "tdma"},
        {"w": W, "theta": THETA, "objective": "energy-efficiency", "static_power_watts": 2},
    ],
    ids=["ts", "tdma", "objective"],
)
def test_every_kind_of_solution_survives_a_round_trip(tmp_path, run, channels, suffix, design):
    solution, path = score(CHANNELS, **design), tmp_path / f"s{suffix}"
    save_solution(solution, path)
    assert_same(load_solution(path), solution)
    status, report, _ = run("verify", channels, path)
    assert status == 0
    assert "3/3 feasible" in report


def test_a_stated_objective_is_checked_and_may_be_infinite(tmp_path, run, channels):
    solution, path = score(CHANNELS, W, THETA, objective="energy-efficiency"), tmp_path / "s.npz"
    save_solution(replace(solution, objective=torch.full((3,), -torch.inf)), path)
    assert load_solution(path).objective.isneginf().all()
    assert "stated objective" in run("verify", channels, path)[1]
    assert run("verify", channels, path, "--objective", "max-min")[0] == 0


def test_verify_takes_the_defaults_from_the_solution(tmp_path, run):
    bare = write(tmp_path, "a.npz", {"F": CHANNELS.F, "g": CHANNELS.g, "p_max_dbm": 35, "noise_dbm": -90})
    solution = score(
        replace(CHANNELS, side=[0] * 4), 0.4 * phases(3, 4, 4), phases(3, 5), access="sdma", surface="reflect"
    )
    save_solution(solution, tmp_path / "s.npz")
    assert run("verify", bare, tmp_path / "s.npz")[0] == 0
