"""What the PyTorch path asks of a device: operator calls, waits for the host, and memory."""

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from starnet.benchmarks.bench import Bench
from starnet.experiments.report.page import Row, Section
from starnet.kernels import runtime
from starnet.solvers.conic.native import NativeBackend
from starnet.solvers.conic.native.newton import Program
from starnet.solvers.conic.native.start import cold_start
from starnet.solvers.conic.step import Step
from starnet.system.channels import Channels

# Operators that make a CUDA device wait for the host.
SYNCHRONISING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "_linalg_check_errors",
    "_linalg_eigh",
    "equal",
}


class Tally(TorchDispatchMode):
    """Counts calls that are not mere views, and synchronisations."""

    def __init__(self, device_only: bool = False) -> None:
        """With `device_only`, under `runtime.standing_in`, what a GPU would leave to the CPU is not counted."""
        super().__init__()
        self.device_only = device_only
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Under inference mode, composite operators such as `item` arrive whole, and would hide their waits.
        if func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
            with self:
                return func.decompose(*args, **(kwargs or {}))
        if self.device_only and not runtime.is_accelerator(torch.device("cpu")):
            return func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        indices = args[1] if name.startswith("index") and isinstance(args[1], list) else ()
        self.counts["calls"] += not func.is_view and name != "_unsafe_view"
        self.counts["masks"] += (masked := any(index is not None and index.dtype == torch.bool for index in indices))
        self.counts["synchronisations"] += name in SYNCHRONISING or masked
        return func(*args, **(kwargs or {}))


def per_iteration(step: Step) -> Counter[str]:
    """The counts of the interior-point method's third iteration, in which every draw still runs."""
    program = Program.of(step)
    start, counts = cold_start(program), []
    for iterations in (3, 2):
        with torch.no_grad(), runtime.choosing(False), Tally() as mode:
            NativeBackend(max_iterations=iterations).iterate(program, start)
        counts.append(mode.counts)
    return counts[0] - counts[1]


def on_a_device(bench: Bench, channels: Channels, method: str, kernels: bool) -> Counter[str]:
    """The counts of one batch on the path that a GPU takes. With `kernels`, its stragglers finish on the CPU."""
    with runtime.standing_in(), Tally(device_only=True) as mode:
        bench.solve(channels, method=method, kernels=kernels, batch_size=len(channels))
    return mode.counts


def counts(bench: Bench) -> Section:
    channels, found = bench.channels(10, 256), {"one interior-point iteration": per_iteration(bench.passive_steps(10))}
    for method in ("learned",) if bench.smoke else ("paper", "fast"):
        for kernels, where in ((False, "wholly on the device"), (True, "stragglers on the CPU")):
            found[f"{method}, {len(channels)} draws, {where}"] = on_a_device(bench, channels, method, kernels)
    rows: list[Row] = [
        {"Work": name, "Device calls": each["calls"], "Synchronisations": each["synchronisations"]}
        | {"From boolean masks": each["masks"]}
        for name, each in found.items()
    ]
    return Section("operators", "What the PyTorch path asks of a device, M = 10", rows)
