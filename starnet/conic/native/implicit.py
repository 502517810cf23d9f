"""The backward pass: differentiate the optimality conditions at the final iterate."""

from dataclasses import replace

import torch
from torch import Tensor

from starnet.conic.native import semidefinite
from starnet.conic.native.newton import Iterate, Newton, Program
from starnet.conic.native.start import cold_start

MAX_CENTRING_STEPS = 30
# Newton's method converges quadratically, so after a full step this short the point is central.
CENTRED = 1e-6


def with_gradient(program: Program, point: Iterate, converged: Tensor, accuracy: float) -> Iterate:
    """`point`, centred and attached to the autograd graph of `program`.

    The HKM linearisation is the true derivative only on the central path, so the point is first moved there. One
    more Newton step is then recorded: its value is dropped, and its derivative in the data is that of the solution.
    The graph holds that step alone, however many iterations came before. Unconverged draws get zero gradient.
    """
    with torch.no_grad():
        mu = torch.full_like(program.bound[:, 0], accuracy / program.degree)
        # A trace of the cold start lifts the point off any boundary against which Newton's steps would jam.
        cold = cold_start(program)
        trace = (accuracy / cold.gap(program)).clamp(max=1)
        point = point.moved(cold.map(torch.sub, point), trace, trace).where(converged, point)
        newton = Newton(program, point)
        for _ in range(MAX_CENTRING_STEPS):
            change, _ = newton.direction(newton.central_aim(mu))
            primal, dual = (0.9 * length for length in newton.longest_steps(change, 1 / 0.9))
            moved = point.moved(change, primal, dual)
            trial = Newton(program, moved)
            sound = trial.sound & moved.residual(program).isfinite().all(-1)
            point = moved.where(sound, point)
            newton = trial if bool(sound.all()) else Newton(program, point)
            centred = (primal.minimum(dual) > 0.999) & (change.blocks.abs().amax((1, 2, 3)) < CENTRED)
            if bool((centred | ~sound | ~converged).all()):
                break
    if not torch.is_grad_enabled():
        return point
    usable = (converged & newton.sound).nonzero()[:, 0]
    if len(usable) < len(point):
        with torch.no_grad():
            newton = Newton(program[usable], point[usable])
    return point.put(usable, _attach(program[usable], newton))


def _attach(program: Program, newton: Newton) -> Iterate:
    def variation(value: Tensor) -> Tensor:
        return value - value.detach()

    def push(dual_change: Tensor) -> Tensor:
        return semidefinite.hermitian_part(point.blocks @ dual_change @ newton.dual_inverse)

    point, fixed = newton.point, program.rows.map(Tensor.detach)
    dual_shift = variation(program.rows.adjoint(point.multipliers))
    price_shift = variation(program.cost)
    right = variation(program.rows.apply(point.blocks) - program.bound) - fixed.apply(push(dual_shift))
    right = program.add_small_cones(right, torch.zeros_like(point.pairs), -newton.scalar_ratio * price_shift)
    multipliers = newton.solve(right)
    return replace(
        point,
        blocks=point.blocks - push(dual_shift + fixed.adjoint(multipliers)),
        scalars=point.scalars - newton.scalar_ratio * (price_shift + program.prices(multipliers)),
    )
