"""Compiling a kernel once, for all sizes, and keeping it for later processes."""

import _thread
import contextlib
import gc
import getpass
import hashlib
import inspect
import os
import sys
import tempfile
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numba
from llvmlite import binding as llvm
from numba.core import event
from numba.core.codegen import get_host_cpu_features
from numba.core.errors import NumbaError

from starnet.core.clock import one_time_work

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False, "no_rewrites": True}
LOCK_SECONDS = 300
RESEND_SECONDS = 0.05


class Kernel:
    """A function that Python calls, without the GIL. Every call must pass the types that the first one did."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._entry: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        if self._entry is None:
            with one_time_work():
                self._entry = self._entry or self._load(tuple(numba.typeof(each) for each in arguments))
        self._entry(*arguments)

    def _load(self, signature: tuple[Any, ...]) -> Callable[..., None]:
        name, dispatcher = (
            self.function.__name__,
            numba.njit(_versioned(self.function, signature), nogil=True, **OPTIONS),
        )
        _enable_cache(dispatcher)
        _load_without_the_compiler(dispatcher)
        self._dispatcher = dispatcher
        notice = event.install_listener("numba:compile", _Notice(name))
        with _keeping_interrupts(), _without_collection(), _alone(dispatcher, name), notice:
            try:
                return dispatcher.compile(signature)
            except NumbaError:
                raise
            except Exception:
                # A full disk leaves the kernel compiled. A damaged cache is emptied by `recompile`.
                if signature not in dispatcher.overloads:
                    dispatcher.recompile()
                return dispatcher.compile(signature)


def _versioned(function: Any, signature: tuple[Any, ...]) -> Callable[..., None]:
    """The function under a name, and so in cache files, that no other machine code ever has.

    Numba notices a change only in a kernel's own file. It also writes its index before its data, so under a name
    that was used before, a failed write would leave the new index pointing at the old code.
    """
    package = Path(__file__).parent
    folders = (package, package / "language", Path(inspect.getfile(function)).parent)
    digest = hashlib.sha256(b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py"))))
    processor = (llvm.get_host_cpu_name(), get_host_cpu_features(), numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    digest.update(repr((signature, numba.__version__, llvm.llvm_version_info, processor)).encode())
    twin = types.FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    twin.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"
    return twin


class _Notice(event.Listener):
    """Numba raises this event only when the cache has no answer."""

    def __init__(self, name: str) -> None:
        self.pending = f"starnet: compiling the kernel '{name}'; this takes some seconds, and is done only once"

    def on_start(self, event: event.Event) -> None:
        if self.pending:
            print(self.pending, file=sys.stderr, flush=True)
        self.pending = ""

    def on_end(self, event: event.Event) -> None:
        pass


def _enable_cache(dispatcher: Any) -> None:
    """Numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache; failing those, a temporary folder."""
    with contextlib.suppress(RuntimeError):
        return dispatcher.enable_caching()
    before = numba.config.CACHE_DIR
    with contextlib.suppress(RuntimeError, OSError, KeyError):
        folder = Path(tempfile.gettempdir(), f"starnet-kernels-{getpass.getuser()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so nobody else may be able to write to it.
        if not hasattr(os, "getuid") or (folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o22):
            numba.config.CACHE_DIR = str(folder)
            dispatcher.enable_caching()
    numba.config.CACHE_DIR = before


def _load_without_the_compiler(dispatcher: Any) -> None:
    """This patch saves about 46 MiB: before reading its cache, Numba imports all that it can compile, and SciPy."""
    with contextlib.suppress(AttributeError):
        dispatcher._cache.load_overload = dispatcher._cache._load_overload


@contextlib.contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """LLVM calls back into Python, where Ctrl-C cannot be raised and would be dropped. So it is sent again."""

    def resend(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            return usual(dropped)
        threading.Timer(RESEND_SECONDS, _thread.interrupt_main).start()

    usual, sys.unraisablehook = sys.unraisablehook, resend
    try:
        yield
    finally:
        sys.unraisablehook = usual


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes many objects, and each collection would walk through all of PyTorch's too."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _alone(dispatcher: Any, name: str) -> Iterator[None]:
    """Of several workers that start at once, one compiles and the others then load. Without locks, all compile."""
    with contextlib.ExitStack() as stack:
        if (folder := dispatcher.stats.cache_path) is not None:
            with contextlib.suppress(OSError, NotImplementedError):
                # A soft lock would outlive a killed process, and make every later one wait.
                path = Path(folder, f"{name}.lock")
                stack.enter_context(filelock.FileLock(path, timeout=LOCK_SECONDS, fallback_to_soft=False))
        yield
