"""A user's methods, starts, surfaces, objectives and files in a sweep."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

import starnet
from starnet.run.resume import Journal
from tests.support import SMALL

EASY = SMALL.replace(min_rate=0)
PLUGIN = """
import numpy as np
import starnet
from beside import share

def flat(channels):
    draws, elements, antennas = channels.F.shape
    watts = 10 ** ((channels.p_max_dbm.numpy()[:, None, None] - 30) / 10)
    w = np.ones((draws, 2, antennas)) * (share() * watts / 2 / antennas) ** 0.5
    return w, np.full((draws, 2, elements), 0.5**0.5)

class Even(starnet.Surface):
    name, restricted = "plugin-even", True
    def project(self, theta):
        return self.nearest_phase(theta) / 2**0.5

def fair(rates, watts):
    return (1 + rates).log().sum(-1)
"""


def flat(channels, share=1.0):
    draws, elements, antennas = channels.F.shape
    size = (share * 10 ** ((channels.p_max_dbm - 30) / 10) / 2 / antennas).sqrt()
    return size[:, None, None].expand(draws, 2, antennas), torch.full((draws, 2, elements), 0.5, dtype=float).sqrt()


@pytest.fixture
def sweep(tmp_path):
    def call(*schemes, **keys):
        told = []
        experiment = {"name": "mine", "schemes": schemes} | keys
        config = {"scenario": EASY, "draws": 4, "experiments": [experiment]}
        results = starnet.evaluate(config, tmp_path, tell=told.append)
        return results, told[0]

    return call


@pytest.fixture
def with_plugin(tmp_path, run):
    (tmp_path / "mine.py").write_text(PLUGIN)
    (tmp_path / "beside.py").write_text("def share():\n    return 1\n")

    def call(schemes, *flags, out="out"):
        config = {"scenario": EASY.model_dump(), "draws": 2, "experiments": [{"name": "a", "schemes": schemes}]}
        (tmp_path / "c.yaml").write_text(json.dumps(config))
        flags = ("--config", tmp_path / "c.yaml", "--out", tmp_path / out, "--plugin", tmp_path / "mine.py", *flags)
        status, printed, error = run("evaluate", *flags)
        assert status == 0, error
        return pd.read_csv(tmp_path / out / "a.draws.csv").drop(columns="seconds"), printed

    return call


def test_a_start_a_method_a_surface_and_an_objective_from_outside_are_swept(with_plugin, caplog):
    parts = [{"start": "mine.flat"}, {"surface": "mine.Even"}, {"surface": "plugin-even"}, {"objective": "mine.fair"}]
    schemes = ["mine.flat", *(part | {"effort": "low"} for part in parts)]
    draws, _ = with_plugin(schemes)
    assert draws.feasible.all()
    method, started, by_reference, by_name, fair = draws.objective.to_numpy().reshape(5, 2)
    channels = EASY.draw(2)
    assert method == pytest.approx(starnet.score(channels, *flat(channels)).sum_rate)
    assert (started > method).all()
    assert (by_name == by_reference).all()
    assert by_name == pytest.approx(starnet.solve(channels, surface="plugin-even", effort="low").sum_rate)
    assert fair == pytest.approx(starnet.solve(channels, objective="mine.fair", effort="low").rates.log1p().sum(1))
    pd.testing.assert_frame_equal(with_plugin(schemes, "--workers", 1, out="workers")[0], draws)
    assert [record for record in caplog.records if record.name.startswith("distributed")] == []


def test_a_config_alone_runs_no_code(tmp_path, run):
    (tmp_path / "mine.py").write_text("raise SystemExit('ran')")
    (tmp_path / "c.yaml").write_text("experiments: [{name: a, schemes: [mine.flat]}]")
    status, _, error = run("evaluate", "--config", tmp_path / "c.yaml", "--out", tmp_path / "out")
    assert (status, "--plugin mine.py" in error) == (2, True)


def test_editing_a_plugin_or_the_file_beside_it_solves_its_schemes_again(tmp_path, with_plugin):
    schemes = ["mine.flat", {"surface": "plugin-even", "effort": "low"}, "learned"]
    before, _ = with_plugin(schemes)
    assert "solving 0" in with_plugin(schemes)[1]
    (tmp_path / "beside.py").write_text("def share():\n    return 0.01\n")
    del sys.modules["beside"]
    after, printed = with_plugin(schemes)
    assert "solving 2" in printed
    assert (after.sum_rate[:2] < before.sum_rate[:2]).all()
    (tmp_path / "mine.py").write_text(PLUGIN.replace("nearest_phase(theta)", "nearest_phase(theta) ** 1"))
    assert "solving 4" in with_plugin(schemes)[1]


def test_a_resumed_solve_keeps_its_faults_and_drops_the_chunks_of_edited_code(tmp_path, run, monkeypatch):
    (tmp_path / "mine.py").write_text(PLUGIN + "UNUSED = np.random.random()\n")
    starnet.save_channels(EASY.draw(4), tmp_path / "c.npz")
    command = ("solve", tmp_path / "c.npz", "-o", tmp_path / "s.npz", "--batch-size", 2, "--method", "mine.flat")

    def attempt(share):
        sys.modules.pop("beside", None)
        (tmp_path / "beside.py").write_text(f"def share():\n    return {share}\n")
        return run(*command, "--plugin", tmp_path / "mine.py")[1]

    # As if each run were killed after its last chunk.
    monkeypatch.setattr(Journal, "clear", lambda journal: None)
    attempt(2)
    resumed = attempt(2)
    assert "Going on from 4" in resumed
    assert "4 × infeasible: the design breaks a constraint, as in draw 0: power budget" in resumed
    assert "minimum rates" not in resumed
    assert "feasible       4 of 4" in attempt(0.25)


def test_a_changed_closure_or_weight_is_never_stale(sweep):
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.share = torch.nn.Parameter(torch.tensor(1.0))

        def forward(self, channels):
            return flat(channels, self.share * factor)

    net, factor = Net(), 1.0
    first = sweep(net)[0].summary.sum_rate[0]
    assert "solving 0" in sweep(net)[1]
    net.share.data /= 100
    second = sweep(net)[0].summary.sum_rate[0]
    factor = 0.01
    assert first > second > sweep(net)[0].summary.sum_rate[0] > 0


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: sys.exit(3), "SystemExit"),
        (lambda: (np.ones(7), np.ones(7)), "shape"),
        (lambda: open("/no/such/file"), "FileNotFoundError"),  # noqa: SIM115
    ],
)
def test_a_crash_costs_only_its_own_draws(sweep, fault, named):
    cursed = EASY.draw(1, first=2).F[0, 0, 0]

    def fragile(channels):
        return fault() if (channels.F[:, 0, 0] == cursed).any() else flat(channels)

    results, _ = sweep(fragile, flat, against="flat")
    draws = results.draws.query("scheme == 'fragile'")
    assert list(draws.status) == ["solved", "solved", "crashed", "solved"]
    assert list(draws.difference) == pytest.approx([0, 0, -results.draws.sum_rate[6], 0])
    assert named in draws.error[2]
    assert "1 of 4 draws crashed" in results.report.read_text()
    # A missing file may be there next time.
    assert f"solving {4 * (named == 'FileNotFoundError')}" in sweep(fragile, flat)[1]


def test_a_scheme_that_always_crashes_still_leaves_a_report(sweep):
    results, _ = sweep({"label": "none", "method": lambda channels: None}, flat, design="none")
    assert list(results.summary.failed) == [4, 0]
    assert "No design of none" in results.report.read_text()


def test_a_budget_too_small_to_serve_anyone_does_not_win_on_power(sweep):
    least = {"objective": "min-power", "effort": "low"}
    schemes = least | {"label": "full"}, least | {"label": "capped", "scenario": {"p_max_dbm": -10}}
    claim = {"text": "capped spends less", "test": "above", "schemes": ["capped", "full"]}
    results, _ = sweep(*schemes, scenario={"min_rate": 0.1}, claims=[claim])
    assert results.summary.feasible.tolist() == [4, 0]
    assert results.summary.objective[1] == pytest.approx(SMALL.p_max_dbm)
    assert results.claims.Verdict.tolist() == ["does not hold"]
    assert "4 lost draw(s)" in results.claims.Measured[0]


def test_a_curve_of_power_leaves_out_a_point_that_serves_nobody(sweep, figures):
    sweep({"objective": "min-power", "effort": "low"}, scenario={"min_rate": 0.1}, vary={"p_max_dbm": [-10, 35]})
    assert np.isnan(figures[0].axes[0].lines[-1].get_ydata()).tolist() == [True, False]


def test_the_limits_of_the_rician_factor_are_drawn_by_name(sweep, figures):
    sweep({"method": flat}, vary={"incoming_rician_db": [0, "rayleigh", "los", 10]})
    assert list(figures[0].axes[0].lines[-1].get_xdata()) == ["Rayleigh", "0", "10", "LoS"]


def test_a_broken_constraint_is_named_and_earns_nothing(sweep):
    results, _ = sweep({"label": "loud", "method": lambda channels: flat(channels, 2)})
    assert (results.summary.sum_rate[0], results.summary.feasible[0]) == (0, 0)
    assert results.draws.broken.str.contains("power").all()
    assert f"4 of 4 draws broke a constraint. Draw 0: {results.draws.broken[0][:12]}" in results.report.read_text()


def test_designs_from_files_follow_their_points_and_their_edits(tmp_path, sweep):
    def save(power, share):
        w, theta = flat(EASY.replace(p_max_dbm=power).draw(4), share)
        savemat(tmp_path / f"at{power}.mat", {"w": w.numpy(), "theta": theta.numpy()})

    save(20, 1), save(30, 1)
    keys = {"vary": {"p_max_dbm": [20, 30]}, "against": "flat"}
    scheme = {"label": "file", "solution": tmp_path / "at{p_max_dbm}.mat"}
    assert sweep(scheme, flat, **keys)[0].draws.difference.abs().max() < 1e-9
    save(30, 0.1)
    results, told = sweep(scheme, flat, **keys)
    assert "solving 4" in told
    assert results.summary.difference[2] < 0
    with pytest.raises(starnet.InputError, match="cannot serve every point"):
        sweep({"solution": tmp_path / "at20.mat"}, flat, **keys)
    assert sweep({"solution": tmp_path / "at20.mat"}, flat)[0].summary.scheme[0] == "at20.mat"


def test_the_warning_about_a_stored_design_names_its_scheme_and_point(tmp_path, sweep, caplog):
    for power, share in ((20, 1), (30, 2)):
        w, theta = flat(EASY.replace(p_max_dbm=power).draw(4), share)
        savemat(tmp_path / f"at{power}.mat", {"w": w.numpy(), "theta": theta.numpy()})
    sweep({"label": "theirs", "solution": tmp_path / "at{p_max_dbm}.mat"}, vary={"p_max_dbm": [20, 30]})
    (line,) = (line for line in caplog.messages if "constraint" in line)
    assert line.startswith("mine: theirs at p_max_dbm = 30: 4 of 4 draws broke a constraint. Draw 0: ")
