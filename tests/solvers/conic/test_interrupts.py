import gc
import os
import signal
import sys
import threading
import time
from dataclasses import replace

import pytest
import torch

from starnet import allocation_at
from starnet.experiments.machine import using_threads
from starnet.solvers.conic.formulation import Links, active_step, lift_beams, outer
from starnet.solvers.conic.interrupts import interruptible
from starnet.solvers.conic.layers import LayerBackend
from starnet.solvers.conic.plain import plain_backend
from tests.support import SMALL, random_starts


@pytest.fixture(scope="module")
def step():
    problem, point = random_starts(SMALL.draw(2))
    links = Links.build(problem, allocation_at(problem, point))
    lifting = lift_beams(problem, point.theta)
    return active_step(lifting, lifting.rate_rows(links, outer(point.beams)))


@pytest.fixture(autouse=True)
def pythons_handler():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def no_finalisers():
    """Python drops an interrupt that lands in a finaliser, such as those of what other tests have left behind."""
    gc.disable()
    yield
    gc.enable()


def solve_through_ctrl_c(backend, step, delay):
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    result = backend(step)
    while timer.is_alive():
        result = backend(step)
    time.sleep(0.05)
    return result


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-30], ids=["mostly set-up", "endless iterations"])
def test_ctrl_c_stops_scs(step, accuracy, gradients, threads):
    LayerBackend(1e-2)(step)
    step = replace(step, vectors=step.vectors.clone().requires_grad_(gradients))
    with using_threads(threads):
        for delay in (0.01, 0.02, 0.05):
            with pytest.raises(KeyboardInterrupt):
                solve_through_ctrl_c(LayerBackend(accuracy), step, delay)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


@pytest.mark.parametrize("backend", [LayerBackend(solver="Clarabel"), plain_backend])
def test_ctrl_c_stops_clarabel(step, backend):
    backend(step[0])
    with pytest.raises(KeyboardInterrupt):
        solve_through_ctrl_c(backend, step, 0.03)


def test_a_handler_that_carries_on_is_called_once_and_gets_the_same_answer(step):
    backend, calls = LayerBackend(1e-7), []
    expected = backend(step)
    signal.signal(signal.SIGINT, lambda *_: calls.append(1))
    assert torch.allclose(solve_through_ctrl_c(backend, step, 0.02).blocks, expected.blocks)
    assert calls == [1]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the solve stays in the main thread")
def test_the_solve_does_not_begin_before_a_slow_main_thread_listens(monkeypatch):
    events, listen = [], signal.sigwaitinfo

    def slow(signals):
        time.sleep(0.05)
        events.append("listening")
        return listen(signals)

    monkeypatch.setattr(signal, "sigwaitinfo", slow)
    interruptible(lambda: events.append("solving"))
    assert events[:2] == ["listening", "solving"]
