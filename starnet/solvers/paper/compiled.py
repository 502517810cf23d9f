"""Algorithms 1 and 2 by the compiled kernel."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from starnet.core.batch import Batch
from starnet.kernels.conic import records
from starnet.kernels.language.grids import blank, pack, unpack
from starnet.solvers.conic.formulation import RateRows
from starnet.solvers.conic.native import NativeBackend, compiled
from starnet.solvers.conic.native.newton import Program
from starnet.solvers.paper.iteration import ConvexIteration, ScaState, Subproblem


@dataclass(frozen=True, eq=False)
class Hint(Batch):
    """rows: [B, ...], an iterate as the kernel packs it."""

    rows: Tensor


def run_to_end(iteration: ConvexIteration, subproblem: Subproblem, hint: Batch | None) -> tuple[ScaState, Hint]:
    """From the run's start. The kernel writes each step's rate rows itself, so any of the right shape will do."""
    assert isinstance(iteration.backend, NativeBackend)
    links, run, weights, bits = (
        subproblem.links,
        subproblem.run,
        subproblem.lifting.weights(subproblem.links),
        compiled.BITS,
    )
    rows = weights.flatten(1, 2)
    step = iteration.step(subproblem, RateRows(rows, rows[..., 0, 0], links.weight))
    program = Program.of(step)
    sizes = compiled.sizes_of(program, iteration.max_steps)
    runs = pack(
        records.ScaRecord,
        bits,
        sizes,
        **{name: getattr(run, name)[:, None] for name in ("going", "converged", "iterations", "objective", "delta")},
        **{name: getattr(run, name) for name in ("history", "blocks", "ratio")},
        **{name: getattr(links, name) for name in ("message", "min_rate", "weight")},
        weights=pad(weights, (0, sizes["R"] - weights.shape[-1])),
        present=links.signal.sum(-1) > 0,
    )
    hints = hint.rows.numpy() if isinstance(hint, Hint) else blank(records.Iterate, bits, sizes, len(runs))
    kind = records.PASSIVE if step.soft else records.ACTIVE
    constants = (iteration.tolerance, iteration.step_size, iteration.last_epsilon)
    compiled.run(iteration.backend, program, sizes, runs, hints, kind, *constants)
    found = unpack(records.ScaRecord, bits, sizes, runs, 6)
    run = replace(run, iterations=found["iterations"][:, 0].long(), history=found["history"], blocks=found["blocks"])
    flags = {name: found[name][:, 0] > 0 for name in ("going", "converged")}
    return replace(run, objective=found["objective"][:, 0], **flags), Hint(torch.from_numpy(hints))
