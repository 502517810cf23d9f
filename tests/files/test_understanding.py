"""What the arrays mean: conjugation, cascades, defaults, and what is said about them."""

import re
import shlex

import numpy as np
import pytest
import torch

from starnet import InputError, load_channels, save_channels, solve
from starnet.files.inference.options import ReadOptions
from tests.files.samples import DIRECT, PLAIN, POWERS, REST, F, G, cascade_of, gaussian
from tests.files.writers import write
from tests.support import ROOT


def test_the_printed_flag_puts_the_surfaces_law_on_v(tmp_path):
    """The user's model is (v' Phi + hd') w, and the amplitude of v, not of v', follows from its phase."""
    Phi, hd, lines = cascade_of(F, G)[:, 0], DIRECT[:, 0], []
    path = write(tmp_path, "a.npz", {"cascade": Phi, "direct": hd})
    model = {"access": "sdma", "surface": "practical"}
    options = POWERS | model | {"axes": "cascade=BMN,direct=BN"}
    load_channels(path, tell=lines.append, **options)
    (flag,) = re.findall(r"applies to v .* use --conjugate (\S+):", "\n".join(lines))
    solution = solve(load_channels(path, conjugate=flag, **options), effort="low", kernels=False, **model)
    v, w = solution.theta[:, 0].numpy(), solution.w[:, 0].numpy().conj()
    assert np.allclose(abs(v), 0.2 + 0.8 * ((np.sin(np.angle(v) - 0.43 * np.pi) + 1) / 2) ** 1.6)
    received = ((np.einsum("bm,bmn->bn", v.conj(), Phi) + hd.conj()) * w).sum(-1)
    assert np.allclose(np.log2(1 + abs(received) ** 2 / 1e-11), solution.sum_rate)


@pytest.mark.parametrize(
    ("options", "equation", "flipped"),
    [
        ({}, "conj(Hr[k]) * diag(theta) * G + conj(Hd[k])", ""),
        ({"conjugate": "F,direct"}, "conj(Hr[k]) * diag(theta) * conj(G) + Hd[k]", "F direct"),
        ({"g_conjugated": True, "conjugate": "g"}, "Hr[k] * diag(theta) * G + Hd[k]", "g direct"),
    ],
)
def test_the_printed_equation_is_the_one_in_use(tmp_path, options, equation, flipped):
    lines, path = [], write(tmp_path, "a.npz", {"G": F, "Hr": G, "Hd": DIRECT})
    channels = load_channels(path, map="F=G,g=Hr,direct=Hd", tell=lines.append, **options, **REST)
    assert f"user k receives h[k] * w, where h[k] = {equation}" in lines
    assert any("--conjugate" in line for line in lines)
    for key, array in {"F": F, "g": G, "direct": DIRECT}.items():
        assert np.array_equal(getattr(channels, key), array.conj() if key in flipped.split() else array)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_cascaded_channels_are_factored_and_the_misfit_is_stated(tmp_path, caplog, noise):
    exact = cascade_of(F, G)
    stored = exact + noise * 3e-3 * gaussian(np.random.default_rng(1), *exact.shape)
    channels = load_channels(write(tmp_path, "a.mat", {"H": stored.T}), map="cascade=H", axes="cascade=NMKB", **REST)
    save_channels(channels, tmp_path / "again.mat")
    assert channels.cascaded
    assert load_channels(tmp_path / "again.mat", clusters=2).cascaded
    misfit = np.linalg.norm(cascade_of(channels.F, channels.g) - stored) / np.linalg.norm(stored)
    assert misfit <= np.linalg.norm(exact - stored) / np.linalg.norm(stored) + 1e-14
    assert (f"misfit of {100 * misfit:.3g}%" in caplog.text) == bool(noise)


def test_weighted_sum_rate_needs_no_cluster_side_or_minimum_rate(tmp_path):
    lines, path = [], write(tmp_path, "a.npz", {"F": F, "g": G, "weight": [1, 2, 3, 4]})
    channels = load_channels(path, access="sdma", surface="reflect", tell=lines.append, **POWERS)
    assert channels.weight.gather(1, channels.cluster).tolist() == [[1, 2, 3, 4]] * 3
    assert not channels.side.any()
    assert not channels.min_rate.any()
    assert [line.split()[1] for line in lines if " is given" in line] == ["side", "min_rate", "cluster"]
    grouped = load_channels(path, access="tdma", **REST)
    assert torch.equal(grouped.weight.gather(1, grouped.cluster), channels.weight)
    with pytest.raises(InputError, match="missing key 'side'"):
        load_channels(path, access="sdma", surface="split", **POWERS)


def test_the_first_of_two_groups_reflects(tmp_path):
    path = write(tmp_path, "a.mat", {"F": F.transpose(1, 2, 0), "h_r": G[:, :3].T, "h_t": G[:, 3].T})
    channels = load_channels(path, map="g=h_r+h_t", axes="F=MNB,g=MKB", clusters=2, **POWERS)
    assert channels.side[0].tolist() == [0, 0, 0, 1]
    assert np.array_equal(channels.g, G)


def test_watts_given_as_dbm_are_pointed_out(tmp_path, caplog):
    load_channels(write(tmp_path, "a.npz", {"F": F, "g": G}), **REST | {"noise_dbm": 2e-15})
    assert "the key noise_watts or the flag --noise-watts" in caplog.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--map g=a,g=b", "'g' is given twice"),
        ("--map g=a --map g=b", "'g' is given twice"),
        ("--map F=F+F", "can join groups"),
        ("--map cascade=F,g=g", "name cascade or g, not both"),
        ("--conjugate G", "unknown key 'G'"),
        ("--conjugate cascade", "expected some of F, g"),
        ("--noise-watts 1e-11", "give noise_dbm or noise_watts, not both"),
        ("--clusters 2", "not both"),
        ("--draws 4", "at most the 3"),
        ("--axes F=BMI,g=BKI", "axis I of g=BKI to have length 2"),
        ("--axes F=MN", "expected 3 letters"),
    ],
)
def test_conflicting_flags_are_refused(tmp_path, run, flags, message):
    rest = "--cluster-labels 1,1,2,2 --side rrtt --p-max-dbm 30 --noise-dbm -80"
    status, _, error = run("inspect", write(tmp_path, "a.npz", {"F": F, "g": G}), *flags.split(), *rest.split())
    assert status == 2
    assert message in error


def test_released_options_dump_as_stored_sweeps_know_them():
    options = {"map": {"F": "G"}, "g_conjugated": True, "clusters": 2, "side": "rt", "p_max_dbm": 1.0, "min_rate": 0.0}
    assert list(ReadOptions(**options).model_dump(exclude_defaults=True).items()) == list(options.items())


def test_one_run_names_every_missing_key_and_the_second_solves(tmp_path, run):
    content = {"s": {"Hr": G.T, "G": F.transpose(1, 2, 0), "Pt": 1.0}, "side": "rrtt"}
    path, out = write(tmp_path, "v7.mat", content), tmp_path / "my design.npz"
    status, _, error = run("solve", path, "-o", out, "--method", "learned")
    assert status == 2
    for key in ("F", "g", "cluster", "p_max_dbm", "noise_dbm"):
        assert f"missing key '{key}'" in error
    assert "s.Hr  [6, 4, 3] complex" in error
    (command,) = [line for line in error.splitlines() if line.startswith("  starnet solve")]
    assert "--map F=s.G,g=s.Hr --axes F=MNB,g=MKB" in command
    assert run(*shlex.split(command)[1:])[0] == 0
    assert np.load(out)["theta"].shape == (3, 2, 6)


def test_inspect_lists_and_then_explains(tmp_path, run):
    path = write(tmp_path, "a.npz", {"G": F, "Hr": G, "Pt": 0.5})
    status, listed, _ = run("inspect", path)
    assert status == 0
    assert "Pt  [] real = 0.5" in listed
    assert "h[k] =" not in listed
    status, explained, _ = run("inspect", path, "--map", "F=G", "--map", "g=Hr")
    assert status == 0
    assert "h[k] = conj(Hr[k]) * diag(theta) * G" in explained
    assert run("inspect", path, "--map", "F=H")[0] == 2


@pytest.mark.parametrize("draws", [None, 4])
@pytest.mark.parametrize(("key", "shape"), [("noise_dbm", (4,)), ("min_rate", (4, 3))])
def test_taking_some_draws_lets_no_wrong_length_through(tmp_path, draws, key, shape):
    links = {"F": np.full((9, 5, 2), 1e-3j), "g": np.full((9, 3, 5), 1e-3j), "p_max_dbm": 30, "noise_dbm": -80}
    np.savez(tmp_path / "c.npz", **links | {key: np.ones(shape)})
    with pytest.raises(InputError, match=f"{key}: expected"):
        load_channels(tmp_path / "c.npz", access="sdma", surface="reflect", draws=draws)


@pytest.mark.parametrize(
    ("model", "stored", "channel"),
    [
        ("v' * diag(hr') * G + hd'", {}, lambda v, G, hr, hd: (v * hr).conj() @ G + hd.conj()),
        ("(G * diag(v) * hr + hd)'", {"F": "NM"}, lambda v, G, hr, hd: (G.T @ (v * hr) + hd).conj()),
    ],
)
def test_the_documented_flags_for_models_in_v_conjugate_the_whole_equation(tmp_path, model, stored, channel):
    flag = re.search(rf"\| `{re.escape(model)}`.*`--conjugate (\S+)` \|", (ROOT / "docs/layouts.md").read_text())[1]
    path = write(tmp_path, "a.npz", {"F": F[0].T if stored else F[0], "g": G[0, 0], "direct": DIRECT[0, 0]})
    found = load_channels(path, axes={"F": "MN", "g": "M", "direct": "N"} | stored, conjugate=flag, **PLAIN)
    v = gaussian(np.random.default_rng(1), 6) / 3e-3
    h = (found.g[0, 0].numpy().conj() * v) @ found.F[0].numpy() + found.direct[0, 0].numpy().conj()
    assert np.allclose(h.conj(), channel(v, F[0], G[0, 0], DIRECT[0, 0]), rtol=1e-12, atol=0)
