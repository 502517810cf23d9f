"""The kernel: one convex step, or all the steps of Algorithm 1 or 2, by itself or as half a round of Algorithm 3."""

from typing import Annotated

import numpy as np

from starnet.kernels.compiler import Kernel
from starnet.kernels.conic.records import (
    GIVEN,
    PASSIVE,
    Draw,
    Iterate,
    LinkPowers,
    Parameters,
    Program,
    ScaRecord,
    Schedule,
    Solver,
)
from starnet.kernels.conic.rounds import enter, leave
from starnet.kernels.conic.solver import solve_step
from starnet.kernels.conic.steps import conclude, expand
from starnet.kernels.language.grids import load, numbers, store
from starnet.kernels.language.lanes import Mask, lanes_of, where
from starnet.kernels.language.parts import part


@part
def _step(
    solver: Solver, run: ScaRecord, draw: Draw, powers: LinkPowers, parameters: Parameters, schedule: Schedule
) -> tuple[int, int]:
    """One step in every lane. Returns the lanes, as bits, for which it was the first, and those that go on."""
    running, passive = _goes_on(run), parameters.kind == PASSIVE
    fresh = running & (run.iterations[0] < 1)
    if schedule.max_inner and lanes_of(fresh):
        enter(solver, run, draw, passive, fresh)
    if parameters.kind != GIVEN:
        expand(solver.program, run, parameters, powers)
    converged = running & solve_step(solver, parameters, running)
    run.iterations[0] += where(running, 1.0, 0.0)
    run.converged[0], run.going[0] = where(converged, 1.0, 0.0), 0.0
    if parameters.kind != GIVEN:
        run.going[0] = where(running & conclude(solver, run, parameters, powers, converged), 1.0, 0.0)
    ended = running & ~_goes_on(run)
    if schedule.max_inner and lanes_of(ended):
        leave(solver, run, draw, powers, schedule, passive, ended)
    return lanes_of(fresh), lanes_of(running & ~ended)


@part
def _goes_on(run: ScaRecord) -> Mask:
    return (run.going[0] > 0) & (run.iterations[0] < run.history.shape[0] - 1)


@Kernel
def interior_point(
    solver: Solver,
    run: ScaRecord,
    draw: Draw,
    powers: LinkPowers,
    parameters: Parameters,
    schedule: Schedule,
    programs: Annotated[np.ndarray, Program],
    runs: Annotated[np.ndarray, ScaRecord],
    hints: Annotated[np.ndarray, Iterate],
    draws: Annotated[np.ndarray, Draw],
    held: Annotated[np.ndarray, "int lanes"],
    first: int,
    last: int,
) -> None:
    """The live draws from `first` to `last` run to their ends. A lane takes the next as soon as its own has ended.

    Each row of `hints` starts a draw's first step, and gets that step's answer. `held` is each lane's draw, or −1.
    An algorithm that runs by itself changes `runs`. Within a round it changes `draws`, and all share one program.
    """
    lanes, following, busy = numbers(run.whole)[1], first, 0
    for lane in range(lanes):
        load(solver.program.whole, lane, programs, 0)
        held[lane] = -1
    while True:
        for lane in range(lanes):
            while following < last and not draws[following, 0]:
                following += 1
            if held[lane] < 0 and following < last:
                if not schedule.max_inner:
                    load(solver.program.whole, lane, programs, following)
                load(solver.best.whole, lane, hints, following)
                load(run.whole, lane, runs, following)
                load(draw.whole, lane, draws, following)
                held[lane], following, busy = following, following + 1, 1
        if not busy:
            return
        fresh, busy = _step(solver, run, draw, powers, parameters, schedule)
        for lane in range(lanes):
            if fresh >> lane & 1:
                store(solver.best.whole, lane, hints, held[lane])
            if held[lane] >= 0 and not busy >> lane & 1:
                if schedule.max_inner:
                    store(draw.whole, lane, draws, held[lane])
                else:
                    store(run.whole, lane, runs, held[lane])
                held[lane] = -1
