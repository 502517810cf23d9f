"""A user's own model in a sweep. One antenna and one user make every optimum known in closed form."""

import html
import re
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from scipy.io import savemat

import starnet
import starnet.modelling as sm
from starnet.core.plugins import load_plugin
from tests.support import SMALL

PLUGIN = """
import numpy as np
import starnet.modelling as sm

def draw(rng, elements=3, power=1.0):
    links = 1e-6 * (rng.standard_normal(elements + 1) + 1j * rng.standard_normal(elements + 1))
    return {"direct": links[0], "cascade": links[1:], "power": power, "noise": 1e-12}

def gain(d, variable):
    return sm.power(d.direct + d.cascade @ variable("theta", sm.Phases(len(d.cascade)))) / d.noise

def link(d, variable):
    snr = d.power * gain(d, variable)
    return sm.maximise(sm.rate(snr)).reporting(snr=snr)

def least_power(d, variable):
    watts = variable("watts", sm.Box(1, low=0, high=d.power))[0]
    snr = watts * gain(d, variable)
    return sm.minimise(watts, snr=sm.at_least(snr, d.min_snr)).reporting(snr=snr)

def aligned(data):
    return {"theta": np.exp(1j * (np.angle(data.direct)[:, None] - np.angle(data["cascade"])))}
"""
CONFIG = """
draws: 4
experiments:
  - name: link
    model: mine.link
    data: mine.draw
    quantity: Rate
    unit: bit/s/Hz
    constants: {power: 5e-1}
    vary: {elements: [2, 4]}
    against: random phases
    schemes:
      - {label: optimised, effort: low}
      - {label: random phases, fixed: {theta: random}}
      - {label: no surface, fixed: {theta: 0}}
      - {label: my algorithm, method: mine.aligned}
    claims:
      - {text: Phases matter, test: above, schemes: [optimised, random phases]}
      - {text: The SNR grows, test: exceeds, value: 0.1, metric: snr, schemes: optimised}
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    return load_plugin(tmp_path / "mine.py")


@pytest.fixture
def sweep(tmp_path, mine):
    def call(*schemes, out="out", top=None, **keys):
        experiment = {"name": "a", "model": mine.link, "data": mine.draw, "schemes": schemes or [mine.aligned]} | keys
        call.told = []
        config = {"draws": 4, "experiments": [experiment]} | (top or {})
        return starnet.evaluate(config, tmp_path / out, tell=call.told.append)

    return call


def drawn(mine, draws=4, **keywords):
    each = [mine.draw(np.random.default_rng([0, index]), **keywords) for index in range(draws)]
    return each[0] | {key: np.stack([draw[key] for draw in each]) for key in ("direct", "cascade")}


def best_gain(data):
    return (abs(data["direct"]) + abs(data["cascade"]).sum(1)) ** 2 / data["noise"]


def test_a_config_with_a_plugin_meets_the_closed_forms_resumes_and_runs_on_dask(tmp_path, mine, run, figures):
    def evaluate(out, *flags):
        flags = ("--config", tmp_path / "c.yaml", "--out", tmp_path / out, "--plugin", tmp_path / "mine.py", *flags)
        status, printed, error = run("evaluate", *flags)
        assert status == 0, error
        return pd.read_csv(tmp_path / out / "link.draws.csv").drop(columns="seconds"), printed

    (tmp_path / "c.yaml").write_text(CONFIG)
    evaluate("out", "--draws", 1)
    draws, printed = evaluate("out")
    assert "8 of 32 results are in the store" in printed
    for elements in (2, 4):
        data, table = drawn(mine, elements=elements), draws[draws.elements == elements].set_index("scheme")
        assert list(table.snr["my algorithm"]) == pytest.approx(0.5 * best_gain(data))
        assert list(table.objective["optimised"]) == pytest.approx(np.log2(1 + 0.5 * best_gain(data)), rel=1e-5)
        assert list(table.snr["no surface"]) == pytest.approx(0.5 * abs(data["direct"]) ** 2 / 1e-12)
        gains = table.objective["optimised"].to_numpy() - table.objective["random phases"].to_numpy()
        assert list(table.difference["optimised"]) == pytest.approx(gains, rel=1e-5)
    assert pd.read_csv(tmp_path / "out" / "claims.csv").Quantity.tolist() == ["Rate (bit/s/Hz)", "snr"]
    axes = figures[-1].axes[0]
    assert (axes.get_ylabel(), len(figures[-1].legends[0].texts)) == ("Rate (bit/s/Hz)", 4)
    pd.testing.assert_frame_equal(evaluate("dask", "--workers", 1)[0], draws, rtol=1e-5)

    page = (tmp_path / "out" / "index.html").read_text()
    (tmp_path / "c.yaml").write_text(html.unescape(re.search("<pre>(.*)</pre>", page, re.S)[1]))
    assert "solving 0" in evaluate("out")[1]
    (tmp_path / "mine.py").write_text(PLUGIN.replace("1e-12", "1e-11"))
    assert "solving 8" in evaluate("out", "--draws", 1)[1]


@pytest.mark.parametrize("keys", ["model: mine.link", "model: os.system", "model: m.f, data: mine.draw"])
def test_a_config_alone_runs_no_code(tmp_path, run, keys):
    (tmp_path / "mine.py").write_text("raise SystemExit('ran')")
    (tmp_path / "c.yaml").write_text(f"experiments: [{{name: a, {keys}}}]")
    status, _, error = run("evaluate", "--config", tmp_path / "c.yaml", "--out", tmp_path / "out")
    assert (status, "--plugin" in error, "mine" in sys.modules) == (2, True, False)


def test_whatever_a_result_depends_on_is_in_its_key(sweep, mine):
    def scaled(factor):
        return lambda d, variable: sm.maximise(factor * mine.gain(d, variable) * d.power)

    fixed = {"label": "f", "fixed": {"theta": np.ones(3)}}
    first = sweep(fixed, model=scaled(1)).summary.objective[0]
    sweep(fixed | {"label": "renamed"}, model=scaled(1), top={"chunk": 3})
    assert sweep.told == ["4 of 4 results are in the store; solving 0"]
    assert sweep(fixed, model=scaled(2)).summary.objective[0] == pytest.approx(2 * first)
    assert sweep(fixed | {"constants": {"power": 3}}, model=scaled(1)).summary.objective[0] == pytest.approx(3 * first)
    assert sweep(fixed, model=scaled(1), constants={"noise": 2e-12}).summary.objective[0] == pytest.approx(first / 2)
    for keys in ({"seed": 1}, {"data": lambda rng: mine.draw(rng, power=2)}):
        assert sweep(fixed, model=scaled(1), **keys).summary.objective[0] != first
    assert sweep({"fixed": {"theta": -np.ones(3)}}, model=scaled(1)).summary.objective[0] != first


@pytest.mark.parametrize("kind", ["npz", "mat", "last", "pt", "several", "memory"])
def test_data_from_a_file_or_from_memory(tmp_path, sweep, mine, kind):
    data = drawn(mine, 5) | {"power": np.linspace(1, 2, 5)}
    np.savez(tmp_path / "d.npz", note="text", **data)
    savemat(tmp_path / "d.mat", data, oned_as="column")
    savemat(tmp_path / "last.mat", {key: np.transpose(value) for key, value in data.items()})
    torch.save({key: torch.tensor(np.asarray(value)) for key, value in data.items()}, tmp_path / "d.pt")
    for key, value in data.items():
        np.save(tmp_path / f"{key}.npy", value)
    keys = {
        "last": {"data": tmp_path / "last.mat", "draw_axis": "last"},
        "several": {"data": [tmp_path / f"{key}.npy" for key in data]},
        "memory": {"data": data},
    }.get(kind, {"data": tmp_path / f"d.{kind}"})
    results = sweep(vary={"noise": [1e-12, "2e-12"]}, top={"draws": None, "chunk": 2}, **keys)
    expected = data["power"] * best_gain(data)
    assert list(results.draws.snr) == pytest.approx([*expected, *expected / 2])


def test_a_file_lies_beside_its_config_shares_an_array_of_one_draw_and_is_solved_again_when_edited(tmp_path, mine):
    experiment = {"name": "a", "model": "mine.link", "data": "d.npz", "schemes": {"fixed": {"theta": 1}}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"experiments": [experiment]}))
    for scale in (1, 2):
        data = drawn(mine) | {"cascade": scale * drawn(mine, 1)["cascade"]}
        np.savez(tmp_path / "d.npz", **data)
        snr = starnet.evaluate(tmp_path / "c.yaml", tmp_path / "out").draws.snr
        assert list(snr) == pytest.approx(abs(data["direct"] + data["cascade"].sum()) ** 2 / 1e-12)


def test_without_data_a_model_gets_the_channels_and_stands_beside_the_built_in_downlink(sweep):
    def beamforming(d, variable):
        w = variable("w", sm.Ball(d.F.shape[1], power=d.power))
        theta = variable("theta", sm.Phases(len(d.F)))
        return sm.maximise(getattr(d, "share", 1) * sm.rate(sm.power((d.g[0].conj() * theta) @ d.F @ w) / d.noise))

    scenario = SMALL.replace(cluster_centres=[(0, 25, 0)], sides="r", users_per_cluster=1)
    keys = {"model": beamforming, "data": None, "quantity": "Sum rate", "unit": "bit/s/Hz", "draws": 2}
    schemes = {"label": "mine", "effort": "low"}, {"label": "fast", "model": None, "surface": "reflect"}
    results = sweep(*schemes, scenario=scenario, vary={"p_max_dbm": ["30 dBm"]}, against="fast", **keys)
    assert results.draws.p_max_dbm.tolist() == [30] * 4
    assert results.draws.difference.abs().max() < 1e-3
    channels = scenario.replace(p_max_dbm=30).draw(2)
    halved = sweep(schemes[0], **keys | {"data": channels, "vary": {"share": [0.5]}})
    assert list(halved.draws.objective) == pytest.approx(list(results.draws.objective[:2] / 2), rel=1e-4)


def test_a_minimised_objective_ranks_lower_as_better_and_a_lost_draw_never_looks_frugal(sweep, mine, figures, caplog):
    def idle(data):
        return mine.aligned(data) | {"watts": np.zeros((len(data.direct), 1))}

    needed = 10 / best_gain(drawn(mine))
    budget = np.sort(needed)[2:].mean()
    keys = {"model": mine.least_power, "constants": {"min_snr": 10}, "vary": {"power": [budget]}}
    claims = [{"text": "", "test": "above", "schemes": ["idle", "best"]}]
    results = sweep({"label": "best", "effort": "low"}, idle, claims=claims, **keys)
    best, lazy = (results.draws.query(f"scheme == '{name}'") for name in ("best", "idle"))
    assert list(best.feasible) == list(needed < budget)
    assert list(best.objective) == pytest.approx(np.minimum(needed, budget), rel=1e-3)
    assert list(lazy.objective) == pytest.approx([np.sort(needed)[2]] * 4, rel=1e-3)
    assert list(best.snr.isna()) == list(needed > budget)
    assert (results.summary.snr[0], results.summary.better[0]) == (pytest.approx(10, rel=1e-3), "lower")
    assert results.claims.Verdict[0] != "holds"
    assert "5 lost draw(s)" in results.claims.Measured[0]
    assert [np.isnan(line.get_ydata()[0]) for line in figures[0].axes[0].lines if line.get_marker() in ("o", "s")] == [
        False,
        True,
    ]
    (warning,) = caplog.messages
    assert "4 of 4 draws broke a constraint. Draw 0: the constraint 'snr' is missed by a relative 1" in warning
    stated = sweep({"label": "best", "effort": "low"}, idle, infeasible_value=9, **keys)
    assert (stated.summary.objective[1], sweep.told[0]) == (9, "8 of 8 results are in the store; solving 0")


def test_a_crash_or_a_design_outside_its_set_costs_only_its_draw(sweep, mine):
    direct = drawn(mine)["direct"]

    def flawed(data):
        assert direct[1] not in data.direct, "singular"
        theta = mine.aligned(data)["theta"] * np.where(data.direct == direct[2], 2, 1)[:, None]
        data["cascade"] *= 100
        return {"theta": theta}

    results = sweep(flawed)
    rates = np.log2(1 + best_gain(drawn(mine)))
    assert list(results.draws.status) == ["solved", "crashed", "infeasible", "solved"]
    assert list(results.draws.objective) == pytest.approx(rates * [1, 0, 0, 1])
    assert "singular" in results.draws.error[1]
    assert results.draws.broken[2].startswith("the variable 'theta' is outside its set")
    negative = sweep(flawed, model=lambda d, variable: sm.maximise(-1 / mine.gain(d, variable))).draws.objective
    assert negative[1] == min(negative[0], negative[3]) < 0


def test_every_metric_is_a_column_and_a_start_joins_the_search(sweep, mine):
    def reporting(d, variable):
        paths = d.cascade * variable("theta", sm.Phases(3))
        metrics = {"paths": paths.abs(), "total": paths.sum(), "outage": paths.abs().sum() < 4e-6}
        return sm.maximise((paths.sum() * d.direct.conj()).real).reporting(**metrics)

    results, sizes = sweep({"start": mine.aligned, "effort": "low"}, model=reporting), abs(drawn(mine)["cascade"])
    assert results.draws[["paths.1", "paths.2", "paths.3"]].to_numpy() == pytest.approx(sizes, rel=1e-9, abs=0)
    assert list(np.hypot(results.draws["total.real"], results.draws["total.imag"])) == pytest.approx(
        sizes.sum(1), abs=0, rel=1e-6
    )
    assert results.summary.outage[0] == (sizes.sum(1) < 4e-6).mean()


def test_a_value_that_only_a_users_method_could_read_gets_a_warning(sweep, caplog):
    assert "no model reads" in sweep(vary={"element": [2]}).report.read_text()
    assert "did you mean 'elements'" in caplog.text


def test_a_scalar_is_a_constant_only_while_all_draws_share_it(sweep, mine):
    def draw(rng):
        return mine.draw(rng) | {"size": 3, "power": float(rng.integers(1, 100))}

    def method(data):
        assert (data.size, data.power.shape) == (3, (len(data.direct),))
        return mine.aligned(data)

    whole, singly = (sweep(method, data=draw, out=str(chunk), top={"chunk": chunk}).draws for chunk in (4, 1))
    assert whole.feasible.all()
    assert list(singly.snr) == pytest.approx(list(whole.snr))
    assert len(set((whole.snr / best_gain(drawn(mine))).round())) > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vary": {"element": [2]}, "schemes": [{}]}, "no model reads 'element'.*did you mean 'elements'"),
        ({"constants": {"nose": 1}, "schemes": [{}]}, "did you mean 'noise'"),
        ({"vary": {"elements": [2, -5]}}, "draw at elements = -5 raised ValueError in draw 0"),
        ({"data": lambda rng, size: {}}, "missing a required argument: 'size'"),
        ({"data": lambda rng: [1]}, "return a dictionary"),
        ({"data": lambda rng: {"direct": np.random.rand(2)}}, "two different 'direct'"),
        ({"data": lambda rng: {"h": np.ones(rng.integers(1, 99))}}, "same names and shapes"),
        ({"data": lambda rng: {"h": rng.random(2)}}, "the data have no 'power'"),
        ({"data": {"direct": np.ones(4), "cascade": np.ones((5, 3))}}, r"cascade \[5, 3\]"),
        ({"data": {"direct": np.ones(2), "cascade": np.ones((2, 3)), "power": 1, "noise": 1}}, "at most the 2"),
        ({"data": "absent.mat"}, "no such file"),
        ({"data": "mine.drw"}, "did you mean 'draw'"),
        ({"data": None, "constants": {"elements": 4}}, "under scenario"),
        ({"data": None, "channel_error": 0.1}, "true rate as a metric"),
        ({"scenario": {"elements": 4}}, "under constants"),
        ({"model": "link"}, "FILE.NAME"),
        ({"model": None, "schemes": ["fast"]}, "needs a model"),
        ({"model": lambda d, variable: sm.maximise(variable("x", sm.Phases(2)).real), "schemes": [{}]}, "real scalar"),
        ({"schemes": [{"fixed": {"teta": 0}}]}, "did you mean 'theta'"),
        ({"schemes": [{"fixed": {"theta": [1, 1, 1]}}], "vary": {"elements": [3, 2]}}, "at elements = 2.*shape"),
        ({"schemes": [{"surface": "ms"}]}, "'surface' has no effect on a model"),
        ({"schemes": ["fast"]}, "model: null"),
        ({"schemes": [{"method": "mine.aligned", "effort": "low"}]}, "'effort' has no effect"),
        ({"vary": {"snr": [1]}}, "the metric 'snr' has the name of a varied key"),
        ({"constants": {"power": "30 dBm"}}, "plain number.*'30 dBm'"),
        ({"vary": {"power": ["2,5"]}}, "plain number"),
        ({"schemes": ["mine.link"]}, r"expected mine.link to take \(data\)"),
        ({"figure": "pattern"}, "built-in downlink"),
        ({"trace": "inner"}, "for a model, give 'trace: true'"),
        ({"claims": [{"text": "", "test": "exceeds", "value": 1, "metric": "sn", "schemes": "aligned"}]}, "mean 'snr'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_refused_before_any_work(tmp_path, sweep, change, message):
    with pytest.raises(starnet.InputError, match=message):
        sweep(**change)
    assert not (tmp_path / "out").exists()
