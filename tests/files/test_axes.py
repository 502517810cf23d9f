"""Which axis is which: stated, inferred, or called ambiguous."""

import itertools
import logging
import re

import numpy as np
import pytest

from starnet import InputError, load_channels
from tests.files.samples import DIRECT, PLAIN, POWERS, RANDOM, REST, F, G, gaussian
from tests.files.writers import NESTING, WRITERS, Cell, write
from tests.support import ROOT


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


def test_matlab_drops_the_last_axis_of_one_draw(tmp_path, caplog):
    path = write(tmp_path, "a.mat", {"F": F[0], "g": G[0].T})
    assert np.array_equal(load_channels(path, axes="F=MNB,g=MKB", **REST).g, G[:1])
    assert not caplog.text


def test_stacked_parts_are_not_taken_for_draws_in_silence(tmp_path, caplog):
    path = write(
        tmp_path, "a.npz", {key: np.stack([each[0].real, each[0].imag], -1) for key, each in (("F", F), ("g", G))}
    )
    load_channels(path, **REST)
    assert "name it I, as in --axes F=MNI,g=KMI" in caplog.text
    caplog.clear()
    assert np.array_equal(load_channels(path, axes="F=MNI,g=KMI", **REST).F, F[:1])
    assert not caplog.text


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
