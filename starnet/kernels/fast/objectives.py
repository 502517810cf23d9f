"""From the effective SINRs to the penalised objective, and back. `ClosedFormAllocation` is the reference."""

from starnet.kernels.fast.records import ENERGY_EFFICIENCY, MAX_MIN, MIN_POWER, AscentDraw, PowerAllocation, Weights
from starnet.kernels.language.arithmetic import LN2, exp2, exp2_less_one, larger, log2, smaller
from starnet.kernels.language.lanes import Mask, Real, lanes_of, magnitude, where
from starnet.kernels.language.parts import inline, part
from starnet.kernels.records import Grid

TINY = 1e-12
HIGHEST_RATE = 40.0


@inline
def _precedes(draw: AscentDraw, sinr: Grid, one: int, other: int) -> tuple[Mask, Mask]:
    """By Lemma 1, for users `one` < `other`: whether they share a cluster, and whether `one` is decoded first."""
    return magnitude(draw.cluster[one] - draw.cluster[other]) < 0.5, sinr[one] <= sinr[other]


@inline
def _airtime(allocation: PowerAllocation, second: Real) -> Real:
    return larger(where(second > 0, allocation.time[1], allocation.time[0]), 1e-15)


@part
def set_targets(draw: AscentDraw, common: Real, allocation: PowerAllocation) -> None:
    for k in range(draw.side.shape[0]):
        allocation.rate[k] = smaller(
            larger(draw.min_rate[k], common) / _airtime(allocation, draw.side[k]), HIGHEST_RATE
        )
        allocation.target[k] = exp2_less_one(allocation.rate[k])


@part
def compute_required_power(draw: AscentDraw, sinr: Grid, allocation: PowerAllocation) -> None:
    """Lemma 2's sums. A user's need is its `target` 2^rate − 1 times its `cost`."""
    users, clusters = draw.member.shape
    for k in range(users):
        allocation.cost[k], allocation.last[k] = 1.0, 1.0
    for k in range(users):
        growth, last = allocation.cost[k], allocation.last[k]
        for j in range(k + 1, users):
            mates, first = _precedes(draw, sinr, k, j)
            if not lanes_of(mates):
                continue
            growth *= where(mates & ~first, 1.0 + allocation.target[j], 1.0)
            last = where(mates & first, 0.0, last)
            allocation.cost[j] *= where(mates & first, 1.0 + allocation.target[k], 1.0)
            allocation.last[j] = where(mates & ~first, 0.0, allocation.last[j])
        growth = smaller(growth, 2.0**HIGHEST_RATE)
        allocation.cost[k] = growth / (sinr[k] + TINY)
        # Kept for the last user alone: 2^−R, with R the cluster's whole demand.
        allocation.last[k] = last / (growth * (1.0 + allocation.target[k]))
    for c in range(clusters):
        load, best = TINY, 0.0
        for k in range(users):
            load += draw.member[k, c] * allocation.target[k] * allocation.cost[k]
            best += draw.member[k, c] * allocation.last[k] * sinr[k]
        allocation.required[c], allocation.best[c] = smaller(load, 1e36), best


@inline
def _utility(draw: AscentDraw, terms: Weights, rate: Real, spent: Real, common: Real) -> tuple[Real, Real, Real, Real]:
    """The utility, and its gradients in the weighted sum rate, the power spent and the log of the common rate."""
    zero, scale = 0.0 * rate, terms.log_scale
    if terms.objective == MIN_POWER:
        return -scale * LN2 * log2(1e3 * spent * draw.budget[0] + 1e-30), zero, -scale / (spent + 1e-30), zero
    if terms.objective == MAX_MIN:
        return scale * LN2 * log2(common + TINY), zero, zero, zero + scale
    if terms.objective == ENERGY_EFFICIENCY:
        cost = draw.budget[0] / terms.amplifier_efficiency
        drawn = spent * cost + terms.idle_watts + 1e-30
        return scale * LN2 * log2(rate / drawn + TINY), scale / (rate + TINY * drawn), -scale * cost / drawn, zero
    heaviest = TINY
    for c in range(draw.weight.shape[0]):
        heaviest = larger(draw.weight[c], heaviest)
    return rate / heaviest, 1.0 / heaviest, zero, zero


@part
def assess(draw: AscentDraw, terms: Weights, common: Real, allocation: PowerAllocation) -> tuple[Real, Real]:
    """The value, and its gradient in the log of the common rate at a fixed allocation. The record gets the rest."""
    users, clusters = draw.member.shape
    rate, penalty = 0.0, 0.0
    for c in range(clusters):
        spare = larger(1.0 - allocation.required[c], 0.0)
        allocation.surplus[c] = log2(1.0 + allocation.best[c] * spare)
        floor = 0.0
        for k in range(users):
            floor += draw.member[k, c] * draw.min_rate[k]
        rate += draw.weight[c] * (floor + _airtime(allocation, draw.second_slot[c]) * allocation.surplus[c])
        pressure = larger(log2(allocation.required[c]) * (1.0 / terms.smoothing), -40.0 / LN2)
        damped = exp2(-magnitude(pressure))
        penalty += larger(pressure, 0.0) + log2(1.0 + damped)
        allocation.required_gradient[c] = (
            -terms.penalty * where(pressure > 0, 1.0, damped) / ((1.0 + damped) * allocation.required[c])
        )
    spent = allocation.time[0] * allocation.sent[0] + allocation.time[1] * allocation.sent[1]
    utility, rate_gradient, spent_gradient, common_gradient = _utility(draw, terms, rate, spent, common)
    weight = terms.objective_weight
    for slot in range(2):
        allocation.sent_gradient[slot] = weight * spent_gradient * allocation.time[slot]
        allocation.time_gradient[slot] = weight * spent_gradient * allocation.sent[slot]
    for c in range(clusters):
        worth, second = weight * rate_gradient * draw.weight[c], draw.second_slot[c]
        spare = larger(1.0 - allocation.required[c], 0.0)
        gradient = worth * _airtime(allocation, second) / (LN2 * (1.0 + allocation.best[c] * spare))
        allocation.required_gradient[c] -= where(spare > 0, gradient * allocation.best[c], 0.0)
        allocation.best_gradient[c] = gradient * spare
        allocation.time_gradient[0] += worth * allocation.surplus[c] * (1.0 - second)
        allocation.time_gradient[1] += worth * allocation.surplus[c] * second
    return weight * utility - terms.penalty * terms.smoothing * LN2 * penalty, weight * common_gradient


@part
def required_power_adjoint(
    draw: AscentDraw, sinr: Grid, common: Real, allocation: PowerAllocation, sinr_gradients: Grid, timed: bool
) -> Real:
    """The gradients in the sinr. If `timed`, also those in the time shares and, returned, in the common rate's log."""
    users, clusters = draw.member.shape
    common_gradient = 0.0
    for k in range(users):
        required_gradient, best_gradient, best = 0.0, 0.0, 0.0
        for c in range(clusters):
            required_gradient += draw.member[k, c] * allocation.required_gradient[c]
            best_gradient += draw.member[k, c] * allocation.best_gradient[c]
            best += draw.member[k, c] * allocation.best[c]
        sinr_gradients[k] = best_gradient * allocation.last[k] - required_gradient * allocation.target[
            k
        ] * allocation.cost[k] / (sinr[k] + TINY)
        if timed:
            affected = (1.0 + allocation.target[k]) * allocation.cost[k]
            for j in range(users):
                if j != k:
                    mates, first = _precedes(draw, sinr, min(j, k), max(j, k))
                    affected += where(
                        mates & (first if k < j else ~first), allocation.target[j] * allocation.cost[j], 0.0
                    )
            # The gradient in the log of the user's rate.
            gradient = LN2 * (required_gradient * affected - best_gradient * best) * allocation.rate[k]
            gradient = where(allocation.rate[k] < HIGHEST_RATE, gradient, 0.0)
            common_gradient += where(common > draw.min_rate[k], gradient, 0.0)
            gradient /= _airtime(allocation, draw.side[k])
            allocation.time_gradient[0] -= gradient * (1.0 - draw.side[k])
            allocation.time_gradient[1] -= gradient * draw.side[k]
    return common_gradient
