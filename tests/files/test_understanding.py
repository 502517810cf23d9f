"""What the arrays mean: axes, conjugation, cascades, defaults, and what is said about them."""

import itertools
import logging
import re
import shlex

import numpy as np
import pytest
import torch

from starnet import InputError, load_channels, save_channels, solve
from starnet.files.inference.options import ReadOptions
from tests.files.writers import NESTING, WRITERS, Cell, write
from tests.support import ROOT

POWERS = {"p_max_dbm": 30, "noise_dbm": -80}
REST = POWERS | {"cluster_labels": "1,1,2,2", "side": "rrtt"}
PLAIN = POWERS | {"access": "sdma", "surface": "reflect"}


def gaussian(random, *shape):
    return 3e-3 * (random.normal(size=shape) + 1j * random.normal(size=shape))


RANDOM = np.random.default_rng(0)
F, G, DIRECT = gaussian(RANDOM, 3, 6, 2), gaussian(RANDOM, 3, 4, 6), 1e-2 * gaussian(RANDOM, 3, 4, 2)


def cascade_of(F, g):
    return np.asarray(g).conj()[..., None] * np.asarray(F)[:, None]


@pytest.mark.parametrize(
    ("name", "arrays", "chosen", "rival"),
    [
        ("a.npz", {"F": F[..., 0], "g": G, "direct": DIRECT[..., 0]}, "F=BM,g=BKM,direct=BK", "F=NM,g=BKM,direct=NK"),
        ("a.npz", {"F": F[..., 0], "g": G}, "F=BM,g=BKM", "F=NM,g=BKM"),
        ("a.mat", {"F": F[..., 0].T, "g": G.T}, "F=MB,g=MKB", "F=MN,g=MKB"),
    ],
)
def test_an_axis_as_long_as_the_draws_is_the_draws(tmp_path, caplog, name, arrays, chosen, rival):
    path = write(tmp_path, name, arrays)
    channels = load_channels(path, **REST)
    assert np.array_equal(channels.F, F[..., :1])
    assert np.array_equal(channels.g, G)
    assert f"going on with --axes {chosen}" in caplog.text
    assert f"--axes {rival} " in caplog.text
    caplog.clear()
    assert load_channels(path, axes=rival, **REST).F.shape == (3, 6, 3)
    assert not caplog.text


def test_a_matrix_for_each_user_does_not_swap_draws_and_elements(tmp_path, caplog):
    incoming, outgoing = F.transpose(1, 2, 0), G.transpose(2, 0, 1)
    path = write(tmp_path, "v7.mat", {"F": incoming, "g": Cell(G[:, user].T for user in range(4))})
    assert np.array_equal(load_channels(path, **REST).g, G)
    assert "--axes F=BNM,g=BMK " in caplog.text
    caplog.clear()
    # Plain arrays of these shapes have always been read with the draws first.
    assert len(load_channels(write(tmp_path, "a.npz", {"F": incoming, "g": outgoing}), **REST)) == 6
    assert "--axes F=MNB,g=MBK " in caplog.text
    with pytest.raises(InputError, match="--axes"):
        load_channels(write(tmp_path, "a.npz", {"F": F.T, "g": outgoing}), **REST)


def test_the_command_to_paste_reads_a_cell_of_users(tmp_path, run):
    path = write(tmp_path, "v7.mat", {"G": F.transpose(1, 2, 0), "Hr": Cell(G[:, user].T for user in range(4))})
    assert "--map F=G,g=Hr --axes F=MNB,g=MBK" in run("solve", path, "-o", tmp_path / "s.npz")[2]


@pytest.mark.parametrize("incoming", [F[0], F[..., :1].transpose(1, 2, 0)], ids=["shared", "one antenna"])
def test_one_user_with_a_label_for_each_draw_stays_one_user(tmp_path, incoming):
    path = write(tmp_path, "a.mat", {"F": incoming, "g": G[:, :1].T, "cluster": np.ones((3, 1)), "side": 0})
    assert np.array_equal(load_channels(path, **POWERS).g, G[:, :1])


def test_a_shared_channel_stays_shared_when_the_users_rule_out_draws(tmp_path):
    path = write(tmp_path, "a.npz", {"F": np.concatenate([F, F[:1]]), "g": G[0]})
    assert np.array_equal(load_channels(path, **REST).g, [G[0]] * 4)


@pytest.mark.parametrize("simulator", ["Sionna RT", "DeepMIMO", "QuaDRiGa", "SimRIS"])
@pytest.mark.parametrize(("draws", "antennas", "users"), list(itertools.product([1, 4], repeat=3)))
@pytest.mark.parametrize("keys", ["F g", "F g direct"])
def test_the_documented_flags_fit_each_simulators_shapes(tmp_path, caplog, simulator, draws, antennas, users, keys):
    """Each size is 1 or that of the surface, so that only the letters can tell the axes apart."""
    random = np.random.default_rng(0)
    truth = {
        "F": gaussian(random, draws, 4, antennas),
        "g": gaussian(random, draws, users, 4),
        "direct": 1e-2 * gaussian(random, draws, users, antennas),
    }
    down, *to_users = (np.moveaxis(each, 0, -1) for each in (truth["F"], truth["g"].conj(), truth["direct"].conj()))

    def as_matlab(array):
        return as_matlab(array[..., 0]) if array.ndim > 2 and array.shape[-1] == 1 else array

    stored = {
        "Sionna RT": [down[None, :, None, :, None], *(each[:, None, None, :, None] for each in to_users)],
        "DeepMIMO": [down[None], *(each[:, None] for each in to_users)],
        "QuaDRiGa": [
            as_matlab(down[:, :, None]),
            *(Cell(as_matlab(user[None, :, None]) for user in each) for each in to_users),
        ],
        "SimRIS": [as_matlab(each) for each in (down, *to_users)],
    }[simulator]
    axes = re.search(rf"\| {simulator}.*`(F=\w+,g=\w+,direct=\w+)` \|", (ROOT / "docs/layouts.md").read_text())[1]
    path = write(tmp_path, "v7.mat", dict(zip(keys.split(), stored, strict=False)))
    axes = axes if "direct" in keys else axes.partition(",direct")[0]
    channels = load_channels(path, axes=axes, conjugate="g,direct", **PLAIN)
    for key in keys.split():
        assert np.array_equal(getattr(channels, key), truth[key])
    assert not caplog.text


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        ([(1, 6, 4), (1, 6, 4)], {"axes": "F=BMN,g=BKM"}, "check the order in --axes"),
        ([(1, 6, 2), (4, 6)], {"axes": "F=MNB,g=KM"}, "check the order in --axes"),
        ([(1, 4, 1, 1, 4, 1), (1, 1, 1, 4, 4, 1)], {"axes": "F=MNB,g=KMB"}, r"(?s)ambiguous.*F=MN,g=KM.*F=MB,g=MB"),
        ([(4, 4), (4, 4)], {"axes": "F=BMN,g=BKM"}, "ambiguous"),
        ([(6, 4), (6, 4)], {"axes": "F=BNM,g=BKM"}, r"(?s)ambiguous.*F=BN,g=BK.*F=BM,g=BM"),
        ([(4, 6, 2), (4, 1, 6)], {"axes": "F=BMN,g=BKM", "side": "rrtt"}, "one entry for each user, found 4"),
    ],
)
def test_what_is_stated_is_never_replaced_by_a_guess(tmp_path, shapes, options, message):
    path = write(tmp_path, "a.npz", {"F": gaussian(RANDOM, *shapes[0]), "g": gaussian(RANDOM, *shapes[1])})
    with pytest.raises(InputError, match=message) as refusal:
        load_channels(path, **PLAIN | options)
    for axes, draws in re.findall(r"--axes (\S+) +\(draws (\d+)", str(refusal.value)):
        assert len(load_channels(path, axes=axes, **PLAIN)) == int(draws)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize(("draws", "direct"), [(3, False), (3, True), (4, True), (2, True)])
def test_every_order_of_axes_is_read_rightly_or_called_ambiguous(tmp_path, caplog, name, draws, direct):
    random = np.random.default_rng(0)
    sizes, letters = (
        {"B": draws, "M": 6, "N": 2, "K": 4},
        {"F": "BMN", "g": "BKM"} | ({"direct": "BKN"} if direct else {}),
    )
    truth = {key: gaussian(random, *(sizes[letter] for letter in axes)) for key, axes in letters.items()}
    for f_order, g_order in itertools.product(itertools.permutations("BMN"), itertools.permutations("BKM")):
        orders = {"F": "".join(f_order), "g": "".join(g_order), "direct": "".join(g_order).replace("M", "N")}
        path = write(tmp_path, name, {key: np.einsum(f"{letters[key]}->{orders[key]}", truth[key]) for key in truth})
        caplog.clear()
        try:
            channels = load_channels(path, **PLAIN)
        except InputError as error:
            assert "--axes" in str(error)
            continue
        if not all(np.array_equal(getattr(channels, key), array) for key, array in truth.items()):
            assert "--axes " + ",".join(f"{key}={orders[key]}" for key in truth) in caplog.text


@pytest.mark.parametrize("settling", [{"direct": DIRECT}, {"format_version": 1}, {"min_rate": np.zeros((3, 4))}])
def test_a_file_that_tells_draws_from_elements_is_read_quietly(tmp_path, caplog, settling):
    assert np.array_equal(load_channels(write(tmp_path, "a.npz", {"F": F, "g": G} | settling), **PLAIN).g, G)
    assert not caplog.text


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


def test_matlab_drops_the_last_axis_of_one_draw(tmp_path, caplog):
    path = write(tmp_path, "a.mat", {"F": F[0], "g": G[0].T})
    assert np.array_equal(load_channels(path, axes="F=MNB,g=MKB", **REST).g, G[:1])
    assert not caplog.text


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


def test_stacked_parts_are_not_taken_for_draws_in_silence(tmp_path, caplog):
    path = write(
        tmp_path, "a.npz", {key: np.stack([each[0].real, each[0].imag], -1) for key, each in (("F", F), ("g", G))}
    )
    load_channels(path, **REST)
    assert "name it I, as in --axes F=MNI,g=KMI" in caplog.text
    caplog.clear()
    assert np.array_equal(load_channels(path, axes="F=MNI,g=KMI", **REST).F, F[:1])
    assert not caplog.text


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


def random_file(random, folder):
    """A file in some habit of storing, the options that are always needed, its axes, and the true channels."""
    sizes = dict(zip("BMNK", random.integers(1, 5, 4).tolist(), strict=True))
    sizes["M"] += 1
    orders = {"F": "MN", "g": "KM"} | ({"direct": "KN"} if random.random() < 0.4 else {})
    truth = {key: gaussian(random, *(sizes[letter] for letter in f"B{pair}")) for key, pair in orders.items()}
    draws_last, squeezed, padded = random.random(3) < (0.5, 0.5, 0.15)
    stored, axes = {}, {}
    for key, pair in orders.items():
        order = pair[:: random.choice([1, -1])]
        order = f"{order}B" if draws_last else f"B{order}"
        array = np.einsum(f"B{pair}->{order}", truth[key])
        array = array.squeeze() if squeezed else array
        stored[key] = np.expand_dims(array, random.integers(array.ndim + 1)) if padded else array
        axes[key] = "".join(letter for letter in order if sizes[letter] > 1 or not (squeezed or padded)) or order
    options = POWERS | {"access": "sdma", "surface": "reflect"}
    if random.random() < 0.7:
        options["cluster_labels"] = list(range(sizes["K"]))
    if random.random() < 0.5:
        return write(folder, random.choice(list(WRITERS)), stored), options, axes, truth
    path = write(folder, random.choice(list(NESTING)), {"s": stored})
    return path, options | {"map": {key: f"s.{key}" for key in stored}}, axes, truth


def test_any_file_gives_its_channels_or_a_message(tmp_path, caplog):
    def right(channels):
        return all(np.array_equal(getattr(channels, key), array) for key, array in truth.items())

    random, silent, found = np.random.default_rng(0), 0, 0
    for case in range(120):
        path, options, axes, truth = random_file(random, tmp_path)
        assert right(load_channels(path, axes=axes, **options)), (case, axes)
        caplog.clear()
        try:
            channels = load_channels(path, **options)
        except InputError as error:
            assert "--axes" in str(error), case
            continue
        warned = any(record.levelno == logging.WARNING and "ambiguous" in record.message for record in caplog.records)
        assert warned or right(channels), (case, axes, truth["F"].shape, truth["g"].shape, options)
        silent, found = silent + (not warned), found + right(channels)
    # Most files of F and g alone are warned of, since their draws and elements could trade places.
    assert found >= 60
    assert silent >= 15


@pytest.mark.parametrize("draws", [None, 4])
@pytest.mark.parametrize(("key", "shape"), [("noise_dbm", (4,)), ("min_rate", (4, 3))])
def test_taking_some_draws_lets_no_wrong_length_through(tmp_path, draws, key, shape):
    links = {"F": np.full((9, 5, 2), 1e-3j), "g": np.full((9, 3, 5), 1e-3j), "p_max_dbm": 30, "noise_dbm": -80}
    np.savez(tmp_path / "c.npz", **links | {key: np.ones(shape)})
    with pytest.raises(InputError, match=f"{key}: expected"):
        load_channels(tmp_path / "c.npz", access="sdma", surface="reflect", draws=draws)
