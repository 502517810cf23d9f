"""The interior-point method by the compiled kernel."""

import numpy as np
from torch import Tensor

from starnet.kernels.conic import records
from starnet.kernels.conic.algorithms import interior_point
from starnet.kernels.language.grids import blank, borrowed, pack, unpack
from starnet.kernels.language.lanes import LANES
from starnet.kernels.runtime import run_in_slices
from starnet.solvers.conic.formulation import LEAST_SINR
from starnet.solvers.conic.native.newton import Iterate, Program
from starnet.solvers.conic.native.semidefinite import STEP_FRACTIONS
from starnet.solvers.conic.native.solver import REDUCED_ACCURACY, NativeBackend
from starnet.solvers.conic.native.start import DUAL_WARM_SHARE, PRIMAL_WARM_SHARE
from starnet.solvers.conic.step import SOLVABLE_EXCESS

BITS = 64
RECORDS = (records.Program, *[records.Iterate] * 3, records.System, records.ScaRecord, records.LinkPowers)
# Iterations for each step, roughly, to judge how long a call will take.
TYPICAL_ITERATIONS = 8


def sizes_of(program: Program, steps: int) -> dict[str, int]:
    _, blocks, size, count = program.rows.vectors.shape
    sizes = {"J": blocks, "n": size, "R": count, "T": count + size, "I": program.bound.shape[1]}
    return sizes | {"L": program.links, "P": program.cost.shape[1], "H": steps + 1}


def run(
    backend: NativeBackend,
    program: Program,
    sizes: dict[str, int],
    runs: np.ndarray,
    hints: np.ndarray,
    kind: int = records.GIVEN,
    tolerance: float = 0.0,
    step_size: float = 0.0,
    last_epsilon: float = 0.0,
) -> None:
    """Take the rows of `runs` to their ends; each row of `hints` is replaced by its first step's answer."""
    rows = program.rows
    programs = pack(
        records.Program, BITS, sizes, vectors=rows.conjugates, coef=rows.coef.mT, bound=program.bound, cost=program.cost
    )
    steps = (
        float(backend.accuracy),
        REDUCED_ACCURACY,
        int(backend.max_iterations),
        PRIMAL_WARM_SHARE,
        DUAL_WARM_SHARE,
        np.array(STEP_FRACTIONS),
    )
    parameters = records.Parameters(
        kind, *steps, float(tolerance), step_size, last_epsilon, SOLVABLE_EXCESS, LEAST_SINR
    )

    def work(first: int, last: int) -> None:
        spans, used = np.zeros((sizes["I"], sizes["J"], 2), np.int64), np.zeros((sizes["J"], sizes["R"]), np.int64)
        layout = records.Structure(program.links, program.slacks, program.excesses, spans, used)
        with borrowed(RECORDS, BITS, sizes) as (data, point, change, best, system, state, reception):
            solver, held = records.Solver(data, layout, point, change, best, system), np.full(LANES[BITS], -1, np.int64)
            interior_point(solver, state, reception, parameters, programs, runs, hints, held, first, last)

    run_in_slices(work, len(runs), LANES[BITS], flops(sizes) * TYPICAL_ITERATIONS * min(sizes["H"] - 1, 6))


def solve(backend: NativeBackend, program: Program, hint: Iterate | None) -> tuple[Iterate, Tensor]:
    """The final iterate of one step, and [B] whether it converged."""
    sizes = sizes_of(program, 1)
    hints = (
        blank(records.Iterate, BITS, sizes, len(program))
        if hint is None
        else pack(records.Iterate, BITS, sizes, **vars(hint))
    )
    runs = blank(records.ScaRecord, BITS, sizes, len(program))
    unpack(records.ScaRecord, BITS, sizes, runs)["going"].fill_(1)
    run(backend, program, sizes, runs, hints)
    parts = {name: value.contiguous() for name, value in unpack(records.Iterate, BITS, sizes, hints).items()}
    converged = unpack(records.ScaRecord, BITS, sizes, runs)["converged"][:, 0] > 0
    return Iterate(**(parts | {"corner": parts["corner"][:, None]})), converged


def flops(sizes: dict[str, int], used: list[int] | None = None) -> float:
    """The multiplications and additions in one iteration's products and factorisations; `used` vectors by block."""
    size, products = sizes["n"], 0.0
    for count in used or [sizes["R"]] * sizes["J"]:
        products += 4 * count * size**2 + count**2 * size + (5 + 11 / 6) * size**3
    return 8 * products + sizes["I"] ** 3 / 3 + 4 * sizes["I"] ** 2
