import contextlib
import gc
import os
import signal
import threading
from dataclasses import replace

import pytest
import torch

from starnet import allocation_at
from starnet.solvers.conic.formulation import Links, active_step, lift_beams, outer
from starnet.solvers.conic.layers import LayerBackend
from starnet.solvers.conic.plain import plain_backend
from tests.support import SMALL, random_starts


@pytest.fixture(scope="module")
def step():
    problem, point = random_starts(SMALL.draw(2))
    links = Links.build(problem, allocation_at(problem, point))
    lifting = lift_beams(problem, point.theta)
    return active_step(lifting, lifting.rate_rows(links, outer(point.beams)))


@contextlib.contextmanager
def pressing_ctrl_c(handler):
    """Again and again until Python hears it, since SCS drops one that comes during its set-up."""
    heard = threading.Event()

    def hear(*arguments):
        if not heard.is_set():
            heard.set()
            handler(*arguments)

    def press():
        while not heard.wait(0.05):
            os.kill(os.getpid(), signal.SIGINT)

    before, presser = signal.signal(signal.SIGINT, hear), threading.Thread(target=press)
    # Python drops an interrupt that lands in a finaliser, such as those of what other tests have left behind.
    gc.disable()
    try:
        presser.start()
        yield heard
    finally:
        heard.set()
        presser.join()
        gc.enable()
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("gradients", [False, True])
def test_ctrl_c_stops_scs_and_is_not_taken_for_a_failed_step(step, gradients):
    LayerBackend(1e-2)(step)
    step = replace(step, vectors=step.vectors.clone().requires_grad_(gradients))
    with pytest.raises(KeyboardInterrupt), pressing_ctrl_c(signal.default_int_handler):
        LayerBackend(1e-30)(step[0])


@pytest.mark.parametrize("backend", [LayerBackend(solver="Clarabel"), plain_backend])
def test_ctrl_c_stops_clarabel(step, backend):
    backend(step[0])
    with pytest.raises(KeyboardInterrupt), pressing_ctrl_c(signal.default_int_handler):
        for _ in range(1000):
            backend(step)


def test_a_handler_that_carries_on_gets_the_same_answer(step):
    backend = LayerBackend(1e-7)
    expected = backend(step)
    with pressing_ctrl_c(lambda *_: None) as heard:
        while not heard.is_set():
            assert torch.allclose(backend(step).blocks, expected.blocks)
