import ctypes
import errno
import importlib.util
import signal
import subprocess
import sys
import threading
import time

import numba
import pytest
import torch

from starnet import InputError, solve
from starnet.kernels import compiler, launch, runtime
from tests.support import SMALL

SOURCE = "def doubling(values):\n    values[0] *= 2\n"


@pytest.fixture
def fresh_kernel(tmp_path):
    """Makes a kernel as a new process would, from a file that has not been compiled before."""
    (tmp_path / "install").mkdir()
    (tmp_path / "install" / "tiny.py").write_text(SOURCE)

    def make_and_run(expected=2):
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "install" / "tiny.py")
        sys.modules["tiny"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        values = torch.ones(1).numpy()
        compiler.Kernel(module.doubling)(values)
        assert values[0] == expected

    return make_and_run


def test_the_first_use_says_so_and_later_ones_load(fresh_kernel, capsys, tmp_path):
    fresh_kernel()
    assert "compiling" in capsys.readouterr().err
    fresh_kernel()
    assert capsys.readouterr().err == ""
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"torn")
    fresh_kernel()
    assert "compiling" in capsys.readouterr().err
    fresh_kernel()
    assert capsys.readouterr().err == ""


def test_loading_a_kernel_leaves_the_compilers_tables_out_of_memory(fresh_kernel, tmp_path):
    fresh_kernel()
    code = (
        "import sys, numpy, tiny; from starnet.kernels.compiler import Kernel; values = numpy.ones(1, 'float32'); "
        "Kernel(tiny.doubling)(values); print(values[0], 'numba.np.linalg' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path / "install", capture_output=True, text=True)
    assert done.stdout == "2.0 False\n", done.stderr


@pytest.mark.parametrize("home", ["home", "install/tiny.py"], ids=["a home folder", "no home either"])
def test_a_read_only_install_is_cached_elsewhere(fresh_kernel, capsys, tmp_path, monkeypatch, home):
    # Permissions do not stop root, but a file in the folder's place does.
    (tmp_path / "install" / "__pycache__").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / home))
    fresh_kernel()
    fresh_kernel()
    assert capsys.readouterr().err.count("compiling") == 1


def test_without_numba_it_says_so_once_and_works(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "numba", None)
    runtime._loads.cache_clear()
    try:
        assert solve(SMALL.draw(1), effort="low").feasible.all()
    finally:
        runtime._loads.cache_clear()
    assert caplog.text.count("Numba cannot be used") == 1


def test_an_interrupt_inside_a_callback_of_the_compiler_is_not_lost():
    @ctypes.CFUNCTYPE(None)
    def callback():
        raise KeyboardInterrupt

    def compiling():
        with compiler._keeping_interrupts():
            callback()
            for _ in range(1000):
                time.sleep(0.01)

    # A shell's background job begins with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiling()
    finally:
        signal.signal(signal.SIGINT, before)


def test_an_interrupt_drops_the_slices_that_have_not_begun():
    begun = []

    def work(first, last):
        begun.append(threading.get_ident())
        time.sleep(0.01)
        if first == 0:
            raise KeyboardInterrupt

    torch.set_num_threads(2)
    try:
        with pytest.raises(KeyboardInterrupt):
            launch.run_in_slices(work, 4000, 4, launch.FLOPS_PER_CALL)
    finally:
        torch.set_num_threads(1)
    assert len(set(begun)) == 2
    assert len(begun) < 500


def test_a_failed_write_never_leaves_the_old_code_in_use(fresh_kernel, tmp_path, monkeypatch):
    fresh_kernel()
    (tmp_path / "install" / "tiny.py").write_text(SOURCE.replace("*= 2", "*= 3.0"))

    def full(*arguments):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    with monkeypatch.context() as patch:
        patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full)
        fresh_kernel(expected=3)
    fresh_kernel(expected=3)


def test_without_flock_a_stale_lock_costs_nothing(fresh_kernel, tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    fresh_kernel()
    next(tmp_path.rglob("*.nbi")).with_name("doubling.lock").write_text("1\nanother-node\n")
    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr("time.sleep", lambda seconds: pytest.fail("it waited for the lock"))
    fresh_kernel()


def test_compiling_is_left_out_of_a_solutions_seconds(fresh_kernel, monkeypatch):
    """Here the clock moves only while the compiler runs."""
    now, design, load = [0.0], solve(SMALL.draw(1), effort="low"), compiler.Kernel._load

    def slow_load(*arguments):
        now[0] += 100
        return load(*arguments)

    monkeypatch.setattr(compiler.Kernel, "_load", slow_load)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    assert solve(SMALL.draw(1), method=lambda channels: fresh_kernel() or design).seconds == pytest.approx(0, abs=1e-6)
    assert now == [100]


@pytest.mark.parametrize("sizes", [{"M": -1}, {"M": 2.5}])
def test_a_kernel_is_never_given_an_impossible_size(sizes):
    with pytest.raises(InputError, match="M: expected a whole number"):
        launch.launch("fast.heuristic.heuristic", 32, sizes, 1.0)
