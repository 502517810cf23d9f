"""The choice of a device, with CUDA's queries mocked, and the GPU's path, with the CPU standing in."""

import pytest
import torch

from starnet import InputError, Problem, Scenario, load_network, solve
from starnet.core import device as devices
from starnet.core.memory import available_bytes
from starnet.experiments.execute.executors import place_on_machine
from starnet.kernels import launch, runtime
from starnet.learn.serving import LearnedStart
from starnet.run.device import BREAK_EVEN_VARIABLE, device_for
from starnet.run.task import make_task
from starnet.system.options import SolveOptions
from tests.support import SMALL

ONE = Problem.from_channels(Scenario().draw(1))


@pytest.fixture
def gpus(monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setattr(devices, "_sharers", 1)
    devices._say_once.cache_clear()
    return chosen


def chosen(problem, **options):
    return device_for(problem, make_task(SolveOptions(**options))).type


@pytest.mark.parametrize(
    ("draws", "options", "device"),
    [
        (1, {}, "cpu"),
        (749, {"method": "paper"}, "cpu"),
        (750, {}, "cuda"),
        (1, {"device": "cuda"}, "cuda"),
        (5000, {"device": "cpu"}, "cpu"),
        (1, {"kernels": False}, "cuda"),
        (1, {"objective": lambda rates, watts: rates.sum(-1)}, "cuda"),
        (5000, {"method": "paper", "backend": "cvxpylayers"}, "cpu"),
    ],
)
def test_auto_takes_the_gpu_only_where_it_should_win(gpus, draws, options, device):
    assert chosen(ONE.repeat(draws), **options) == device


def test_the_break_even_size_follows_the_threads_the_sizes_and_the_user(gpus, monkeypatch):
    assert chosen(Problem.from_channels(Scenario(elements=1000).draw(8))) == "cuda"
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert [chosen(ONE.repeat(draws)) for draws in (2999, 3000)] == ["cpu", "cuda"]
    monkeypatch.setenv(BREAK_EVEN_VARIABLE, "2")
    assert chosen(ONE.repeat(8)) == "cuda"
    monkeypatch.setenv(BREAK_EVEN_VARIABLE, "many")
    with pytest.raises(InputError, match=BREAK_EVEN_VARIABLE):
        chosen(ONE)
    monkeypatch.undo()


def test_the_choice_is_said_once(gpus, caplog):
    for _ in range(2):
        assert solve(SMALL.draw(1), effort="low").settings["device"] == "cpu"
    assert caplog.text.count("chose the CPU, because the batch is below") == 1


def test_workers_spread_over_the_gpus_and_share_their_memory(gpus, monkeypatch):
    for name, value in (("mem_get_info", (600, 600)), ("memory_reserved", 0), ("memory_allocated", 0)):
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    threads = {f"tcp://{host}:{port}": 1 for host, ports in (("a", "12345"), ("b", "1")) for port in ports}
    budgets = []
    for worker in threads:
        devices.take_gpu(*place_on_machine(worker, threads))
        budgets.append(available_bytes(torch.device("cuda")))
    assert gpus == [0, 1, 0, 1, 0, 0]
    assert budgets == [200, 300, 200, 300, 200, 600]


def test_a_callers_network_stays_on_its_device():
    seen = []

    class Probe(type(load_network())):
        def forward(self, problem, *arguments, **options):
            seen.append(next(self.parameters()).device.type)

    network = load_network()
    network.__class__ = Probe
    LearnedStart(network=network)(ONE.to("meta"), None, 1, 0)
    assert (seen, next(network.parameters()).device.type) == (["meta"], "cpu")


def test_stragglers_finish_on_the_kernels_and_results_repeat(monkeypatch):
    channels, rows, run = SMALL.draw(24), [], launch.run_in_slices
    expected = solve(channels, effort="low").sum_rate.mean().item()
    monkeypatch.setattr(
        launch, "run_in_slices", lambda work, count, *rest: rows.append(count) or run(work, count, *rest)
    )
    with runtime.standing_in():
        first, second = (solve(channels, effort="low").sum_rate for _ in range(2))
        assert 0 < max(rows) <= 8 * runtime.FEW_DRAWS
        rows.clear()
        solve(channels, effort="low", kernels=False)
    assert rows == []
    assert torch.equal(first, second)
    assert first.mean().item() == pytest.approx(expected, rel=3e-3)
