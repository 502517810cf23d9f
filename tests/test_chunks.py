"""Memory, progress and resuming: how `solve` gets through a large batch."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.profiler import ProfilerActivity, profile

from starnet import Problem, Scenario, api, save_channels, solve
from starnet.core import memory, progress
from starnet.core.chunks import in_chunks
from starnet.kernels import runtime
from starnet.optim.race import Stage
from starnet.run import chunks
from starnet.run.task import make_task
from starnet.solvers.fast.efforts import EFFORTS, PRE_OPTIMISED_EFFORTS
from starnet.system.options import SolveOptions
from tests.support import SMALL, wait_for

CUDA = torch.device("cuda")


def peak_bytes(work):
    """The most memory that PyTorch's CPU allocator holds for the work at any time."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    return max(itertools.accumulate(changes), default=0)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ({"elements": 256, "antennas": 8}, {"effort": "high", "start": "learned"}),
        ({"elements": 10}, {"surface": "active", "bits": 4, "effort": "low"}),
        ({"elements": 64, "users_per_cluster": 6}, {"access": "sdma", "effort": "low"}),
        ({"elements": 300}, {"method": "learned", "effort": "high"}),
        ({"elements": 16}, {"method": "paper", "start": "heuristic"}),
    ],
    ids=str,
)
def test_the_estimate_covers_the_peak_of_the_path_that_a_gpu_takes(scenario, options, monkeypatch):
    """The ascent's memory is full after 7 iterations, so one short round of each kind shows the peak."""
    short = Stage(8, 0.05, 160 if options["effort"] == "high" else 8) if "effort" in options else Stage(8, 0.05)
    for name, effort in EFFORTS.items():
        monkeypatch.setitem(PRE_OPTIMISED_EFFORTS, name, cut := replace(effort, stages=(short,), polish=(short,)))
        monkeypatch.setitem(EFFORTS, name, cut)
    for name in ("SETTLE", "FIT", "FINE_FIT"):
        monkeypatch.setattr(f"starnet.solvers.fast.hardware.{name}", Stage(2, 0.05))
    monkeypatch.setattr("starnet.solvers.fast.elements.MOST_ROUNDS", 1)
    monkeypatch.setattr("starnet.solvers.fast.hardware.COSTLY_LOSS", 1e9)
    channels, task = Scenario(**scenario).draw(2), make_task(SolveOptions(kernels=False, **options))
    solve(SMALL.draw(1), method="learned")
    peak = peak_bytes(lambda: solve(channels, kernels=False, **options))
    with runtime.choosing(False):
        assert peak <= 2 * task.method.bytes_per_draw(task.piece(task.problem(channels)), task) <= 4 * peak


def test_faults_count_the_draws_in_the_whole_batch():
    def overspending(channels):
        solution = solve(channels, effort="low")
        return 2 * solution.w, solution.theta

    faults = solve(SMALL.draw(3), method=overspending, batch_size=2).faults
    assert [line.split(":")[0] for line in faults] == ["draw 0", "draw 1", "draw 2"]


def test_out_of_memory_halves_the_chunk_and_goes_on(monkeypatch, caplog):
    channels, solve_chunk = SMALL.draw(7), api._solve_chunk
    expected = solve(channels, effort="low", batch_size=1).sum_rate

    def cramped(chunk, *rest):
        if len(chunk) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve_chunk(chunk, *rest)

    monkeypatch.setattr(api, "_solve_chunk", cramped)
    assert torch.allclose(solve(channels, effort="low").sum_rate, expected, rtol=1e-4)
    assert "1 draw(s) at a time" in caplog.text


@pytest.mark.parametrize("options", [{}, {"order": "exhaustive"}, {"access": "tdma"}, {"batch_size": 10**6}], ids=str)
def test_a_cuda_chunk_stays_below_what_one_eigh_takes(monkeypatch, options):
    monkeypatch.setattr(chunks, "available_bytes", lambda device: 2**42)
    draws = chunks.chunk_size(
        Problem.from_channels(Scenario().draw(1)), make_task(SolveOptions(method="paper", **options)), CUDA
    )
    assert 8_000 < draws * {"order": 216 * 3, "access": 9 * 2}.get(next(iter(options), None), 3) < 32_000


def test_free_memory_counts_pytorchs_cache(monkeypatch):
    for name, value in (("mem_get_info", (5, 100)), ("memory_reserved", 70), ("memory_allocated", 30)):
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert memory.available_bytes(CUDA) == 45


@pytest.mark.parametrize(
    ("line", "mount", "names", "unlimited"),
    [
        ("0::/slurm/job/step", "", memory.CGROUP_V2, "max"),
        ("4:cpu,memory:/slurm/job/step", "memory", memory.CGROUP_V1, 2**62),
    ],
)
def test_a_limit_on_an_ancestor_cgroup_is_found(tmp_path, line, mount, names, unlimited):
    job = tmp_path / "sys/fs/cgroup" / mount / "slurm/job"
    files = {job / names[0]: 1000, job / names[1]: 400, job / "memory.stat": "inactive_file 150\nanon 250"}
    files |= {job / "step" / names[0]: unlimited, tmp_path / "proc/self/cgroup": f"9:pids:/other\n{line}"}
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    assert min(memory.cgroup_room(tmp_path)) == 750


def test_progress_moves_within_a_chunk():
    seen, task = [], make_task(SolveOptions(method="paper"))
    with progress.listening(seen.append):
        task.method(channels := Scenario(elements=6).draw(4), task.problem(channels), task)
    assert len(set(seen)) > 5
    assert seen == sorted(seen)
    assert 0 < seen[0] < seen[-1] == 1


def test_an_interrupted_solve_goes_on_to_the_same_numbers(tmp_path, run, monkeypatch):
    save_channels(SMALL.draw(6), tmp_path / "c.npz")
    command = ("solve", tmp_path / "c.npz", "--method", "paper", "--batch-size", 2, "-o")
    run(*command, tmp_path / "whole.npz")
    solve_chunk, calls = api._solve_chunk, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve_chunk(*arguments)

    monkeypatch.setattr(api, "_solve_chunk", interrupted)
    status, _, error = run(*command, tmp_path / "s.npz")
    assert (status, "goes on" in error) == (130, True)
    assert "Going on" not in run(*command, tmp_path / "s.npz", "--seed", 1)[1]
    calls[:] = [None] * 3
    assert "Going on from 4 finished draws" in run(*command, tmp_path / "s.npz")[1]
    assert len(calls) == 4
    whole, resumed = (np.load(tmp_path / name) for name in ("whole.npz", "s.npz"))
    assert all(np.array_equal(whole[key], resumed[key]) for key in whole if key != "seconds")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.npz", "s.npz", "whole.npz"]


@pytest.fixture
def three_threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def test_chunks_run_side_by_side_and_come_back_in_order(three_threads):
    together, seen = threading.Barrier(3, timeout=60), []

    def work(first, last):
        together.wait()
        return first, last, torch.get_num_threads()

    parts = in_chunks(work, range(2, 10), 3, "bar", True, lambda first, part: seen.append(first) or part)
    assert (parts, seen) == ([(2, 5, 1), (5, 8, 1), (8, 10, 1)], [2, 5, 8])
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3


def test_an_error_in_one_chunk_ends_the_others(three_threads):
    def work(first, last):
        if first == 0:
            raise KeyboardInterrupt
        wait_for(lambda: progress.report(lambda: 0), seconds=20)

    began = []
    with pytest.raises(KeyboardInterrupt):
        in_chunks(lambda *chunk: began.append(chunk) or work(*chunk), range(50), 1, None, True)
    assert len(began) <= 4


@pytest.mark.parametrize("options", [{"effort": "low", "bits": 3}, {"method": "paper", "start": "heuristic"}], ids=str)
def test_threads_change_results_only_by_rounding(options, monkeypatch):
    monkeypatch.setattr(chunks, "LEAST_THREAD_BYTES", 0)
    channels = SMALL.draw(7)
    expected = solve(channels, **options).sum_rate
    torch.set_num_threads(3)
    try:
        assert torch.allclose(solve(channels, **options).sum_rate, expected, rtol=1e-4)
    finally:
        torch.set_num_threads(1)
