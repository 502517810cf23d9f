"""The backward pass: differentiate the optimality conditions on the central path."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.solvers.conic.native import semidefinite
from starnet.solvers.conic.native.newton import Iterate, Newton, Program
from starnet.solvers.conic.native.qr_fallback import QrNewton

# A pivot of the Schur matrix this small beside its row leaves too few digits, even after a second solve.
LEAST_PIVOT = 1e-18
# The second solve removes the rounding errors of the first.
SOLVES = 2


def with_gradient(program: Program, point: Iterate, centred: Tensor) -> tuple[Iterate, Tensor]:
    """`point` attached to the autograd graph of `program`, and [B] whether its gradient can be trusted.

    The HKM linearisation is the true derivative only on the central path, so draws that are not `centred` get none.
    One Newton step is recorded: its value is dropped, and its derivative in the data is that of the solution. The
    graph holds that step alone, however many iterations came before.
    """
    usable = centred.nonzero()[:, 0]
    while len(usable):
        with torch.no_grad():
            newton = QrNewton(program[usable], point[usable])
        if bool(newton.factored.all()):
            trusted = torch.zeros_like(centred).index_copy(0, usable, newton.least_pivot() > LEAST_PIVOT)
            return point.put(usable, _attach(program[usable], newton)), trusted
        usable = usable[newton.factored]
    return point, torch.zeros_like(centred)


def _attach(program: Program, newton: Newton) -> Iterate:
    def variation(value: Tensor) -> Tensor:
        return value - value.detach()

    def linearised(dual_change: Tensor) -> Tensor:
        """sym(X ΔZ Z⁻¹)."""
        return semidefinite.hermitian_part(point.blocks @ dual_change @ newton.dual_inverse)

    point, fixed = newton.point, newton.program.rows.map(Tensor.detach)
    shift = variation(program.rows.apply(point.blocks) - program.bound)
    # The changes of X, (s, t) and x if y stood still. Each solve then moves y to remove what is left in the rows.
    blocks = -linearised(variation(program.rows.adjoint(point.multipliers)))
    pairs, scalars = torch.zeros_like(point.pairs), -newton.scalar_ratio * variation(program.cost)
    for _ in range(SOLVES):
        multipliers = newton.solve(program.add_small_cones(shift + fixed.apply(blocks), pairs, scalars))
        blocks = blocks - linearised(fixed.adjoint(multipliers))
        pairs = pairs - newton.scale_pairs(program.pairs(multipliers))
        scalars = scalars - newton.scalar_ratio * program.scalar_adjoint(multipliers)
    return replace(point, blocks=point.blocks + blocks, scalars=point.scalars + scalars)
