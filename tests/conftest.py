import os
import signal
import sys

# Two test processes share the cores, as do the commands that they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings

from starnet.cli import main
from starnet.core.plugins import LOADED
from starnet.run.task import METHODS, STARTS
from starnet.system.objectives import OBJECTIVES
from starnet.system.surfaces import SURFACES

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


def modes():
    return {
        "gradients": torch.is_grad_enabled(),
        "inference": torch.is_inference_mode_enabled(),
        "dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "products": torch.get_float32_matmul_precision(),
        "blocked signals": signal.pthread_sigmask(signal.SIG_BLOCK, []),
    }


@pytest.fixture(autouse=True)
def modes_are_left_as_found():
    """Blames the test that leaks a mode, and not only the later ones that it breaks."""
    before = modes()
    yield
    assert modes() == before


@pytest.fixture(autouse=True)
def plugins_are_forgotten(tmp_path_factory):
    """Tests give their plugins, and the files beside them, the same few names."""
    paths, modules = list(sys.path), set(sys.modules)
    tables = [(table, dict(table)) for table in (LOADED, METHODS, OBJECTIVES, STARTS, SURFACES)]
    yield
    temporary = str(tmp_path_factory.getbasetemp())
    sys.path[:] = [path for path in sys.path if path in paths or not path.startswith(temporary)]
    for name in sys.modules.keys() - modules:
        if str(getattr(sys.modules[name], "__file__", "")).startswith(temporary):
            del sys.modules[name]
    for table, before in tables:
        table.clear()
        table.update(before)


@pytest.fixture
def run(capsys):
    """Run the command line in this process: (status, stdout, stderr)."""

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call
