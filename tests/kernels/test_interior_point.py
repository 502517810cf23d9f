"""The interior-point kernel against the PyTorch path."""

from dataclasses import replace

import pytest
import torch

from starnet import Scenario, Surface, TwoLayer, Unrolled, allocation_at, solve
from starnet.core import progress
from starnet.kernels import runtime
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.fast.feasibility import make_feasible
from starnet.solvers.paper import compiled
from starnet.solvers.paper.baselines import combined_gain_order
from starnet.solvers.paper.rounds import Rounds
from starnet.system.surfaces import make_surface
from tests.support import GENERAL, SMALL, random_starts, record_passive_steps


def on_both_paths(work):
    with runtime.choosing(False):
        reference = work()
    return work(), reference


def test_steps_agree_cold_and_warm():
    steps = record_passive_steps(GENERAL.draw(2))[:14]
    for hint in (None, NativeBackend()(steps[torch.arange(14).roll(1)]).hint):
        found, expected = on_both_paths(lambda hint=hint: NativeBackend()(replace(steps, hint=hint)))
        assert found.converged.all()
        assert not torch.equal(found.blocks, expected.blocks)
        assert torch.equal(found.solvable, expected.solvable)
        assert torch.allclose(found.objective, expected.objective, rtol=1e-6)
        assert torch.allclose(found.blocks, expected.blocks, atol=1e-4)


@pytest.mark.parametrize(
    ("scenario", "surface", "rule"),
    [
        (GENERAL, "es", None),
        (SMALL.replace(antennas=1, min_rate=0.02), "es", None),
        (SMALL.replace(elements=5, min_rate=0), "split", None),
        (SMALL.replace(elements=6), "es", combined_gain_order),
    ],
    ids=["general", "one antenna", "split, no minimum", "imposed order"],
)
def test_algorithm_3_takes_the_same_course(scenario, surface, rule):
    (problem, start), surface = random_starts(scenario.draw(3)), make_surface(surface)
    algorithm = TwoLayer(max_inner=2, max_outer=1, order_rule=rule)
    start = algorithm.feasible_start(problem, replace(start, theta=surface.relax(start.theta)), surface, 0)
    found, expected = on_both_paths(lambda: algorithm(problem, start, surface))
    assert torch.equal(found.status, expected.status)
    assert (found.sdp_solves - expected.sdp_solves).abs().median() <= 1
    assert torch.allclose(*(allocation_at(problem, each.point).sum_rate for each in (found, expected)), rtol=5e-3)


def test_gradients_agree():
    problem, start = random_starts(SMALL.draw(3))
    start = make_feasible(problem, start, Surface())

    def gradient():
        outgoing = problem.outgoing.clone().requires_grad_()
        return torch.autograd.grad(Unrolled(1)(replace(problem, outgoing=outgoing), start)[1].sum_rate.sum(), outgoing)[
            0
        ]

    found, expected = on_both_paths(gradient)
    assert (found - expected).norm() < 1e-4 * expected.norm()


def test_a_draw_depends_on_neither_its_lane_nor_the_threads():
    channels = Scenario(elements=6).draw(10)
    together = solve(channels, method="paper")
    torch.set_num_threads(3)
    try:
        backwards = solve(channels[torch.arange(10).flip(0)], method="paper")
    finally:
        torch.set_num_threads(1)
    assert torch.equal(together.sdp_solves, backwards.sdp_solves.flip(0))
    assert torch.allclose(together.sum_rate, backwards.sum_rate.flip(0), rtol=1e-6)


def test_step_by_step_no_draw_waits_for_another():
    """A back end that is a plain function is given one step at a time, as the PyTorch path is."""
    sizes, ticks = [], []

    def counted(step):
        sizes.append(len(step))
        return NativeBackend(1e-4)(step)

    with progress.listening(ticks.append):
        outcome = TwoLayer(counted)(*random_starts(SMALL.draw(6)))
    assert sum(sizes) == outcome.sdp_solves.sum()
    assert len(ticks) < outcome.sdp_solves.max()


@pytest.mark.parametrize(
    ("scenario", "surface"),
    [
        (GENERAL, "es"),
        (SMALL.replace(elements=5), "split"),
        (SMALL.replace(sides=0, direct_link=True), "reflect"),
        (SMALL.replace(antennas=1, min_rate=0.02), "es"),
        (SMALL.replace(sides=1, min_rate=0), "es"),
        (SMALL.replace(p_max_dbm=60), "es"),
    ],
    ids=["general", "odd split", "ordinary RIS", "one antenna", "one side, no minimum", "high SINR"],
)
def test_the_kernels_rounds_are_those_of_python(scenario, surface, monkeypatch):
    """Each draw has users on sides of its own, and the first has an element that reaches nobody."""
    channels = scenario.draw(4)
    if surface == "es":
        side = torch.stack([each.roll(draw) for draw, each in enumerate(channels.side)])
        channels = replace(channels, side=side, g=channels.g.clone())
        channels.g[0, :, 0] = 0
    found = solve(channels, method="paper", surface=surface)
    monkeypatch.setattr(compiled, "serves", lambda *_: False)
    expected = solve(channels, method="paper", surface=surface)
    assert found.feasible.any()
    assert not torch.equal(found.w, expected.w)
    assert torch.equal(found.status, expected.status)
    assert torch.allclose(found.history[:, :3], expected.history[:, :3], rtol=1e-4)
    # Over many rounds, rounding can tip a stopping rule.
    assert (found.sdp_solves == expected.sdp_solves).sum() >= 3
    assert torch.allclose(found.sum_rate, expected.sum_rate, rtol=5e-3)


@pytest.mark.parametrize("rule", [None, combined_gain_order])
def test_a_gpus_stragglers_finish_on_the_kernels_and_repeat(rule, monkeypatch):
    monkeypatch.setattr(runtime, "FEW_DRAWS", 4)
    (problem, start), handed, on_host = random_starts(SMALL.draw(6)), [], Rounds._on_host
    monkeypatch.setattr(Rounds, "_on_host", lambda self, state: handed.append(len(state)) or on_host(self, state))
    algorithm = TwoLayer(max_inner=2, max_outer=2, order_rule=rule)
    start = algorithm.feasible_start(problem, start, Surface(), 0)
    with runtime.standing_in():
        found, again = algorithm(problem, start), algorithm(problem, start)
    expected = algorithm(problem, start)
    assert len(handed) == 2
    assert 0 < handed[0] <= 4
    assert torch.equal(found.point.beams, again.point.beams)
    assert torch.equal(found.status, expected.status)
    assert (found.sdp_solves - expected.sdp_solves).abs().median() <= 1
    assert torch.allclose(found.history, expected.history, rtol=5e-3)


def test_a_steps_stragglers_finish_on_the_kernel_unless_kernels_are_off(monkeypatch):
    steps, handed, by_kernel = record_passive_steps(SMALL.draw(4))[:48], [], NativeBackend._solve_by_kernel
    expected = NativeBackend()(steps)
    monkeypatch.setattr(NativeBackend, "_solve_by_kernel", lambda *given: handed.append(given[1]) or by_kernel(*given))
    with runtime.standing_in():
        with runtime.choosing(False):
            NativeBackend()(steps)
        assert not handed
        found = NativeBackend()(steps)
    assert [0 < len(program) <= runtime.FEW_DRAWS for program in handed] == [True]
    assert found.converged.all()
    assert torch.allclose(found.objective, expected.objective, rtol=1e-5)
