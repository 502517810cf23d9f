"""From the gains to the built-in objectives, less the penalty on overload, and back. `Service` is the reference."""

from starnet.kernels.compiler import inline, part
from starnet.kernels.fast.records import ENERGY_EFFICIENCY, MAX_MIN, MIN_POWER, Draw, Loads, Terms
from starnet.kernels.language.arithmetic import LN2, exp2, exp2_less_one, larger, log2, smaller
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, Real, lanes_of, magnitude, where

TINY = 1e-12
HIGHEST_RATE = 40.0


@inline
def _precedes(draw: Draw, gains: Grid, one: int, other: int) -> tuple[Mask, Mask]:
    """By Lemma 1, for users `one` < `other`: whether they share a cluster, and whether `one` is decoded first."""
    return magnitude(draw.cluster[one] - draw.cluster[other]) < 0.5, gains[one] <= gains[other]


@inline
def _airtime(loads: Loads, second: Real) -> Real:
    return larger(where(second > 0, loads.time[1], loads.time[0]), 1e-15)


@part
def set_targets(draw: Draw, common: Real, loads: Loads) -> None:
    for k in range(draw.side.shape[0]):
        loads.rate[k] = smaller(larger(draw.min_rate[k], common) / _airtime(loads, draw.side[k]), HIGHEST_RATE)
        loads.target[k] = exp2_less_one(loads.rate[k])


@part
def load_clusters(draw: Draw, gains: Grid, loads: Loads) -> None:
    """Lemma 2's sums. A user's need is its `target` 2^rate − 1 times its `cost`."""
    users, clusters = draw.member.shape
    for k in range(users):
        loads.cost[k], loads.last[k] = 1.0, 1.0
    for k in range(users):
        growth, last = loads.cost[k], loads.last[k]
        for j in range(k + 1, users):
            mates, first = _precedes(draw, gains, k, j)
            if not lanes_of(mates):
                continue
            growth *= where(mates & ~first, 1.0 + loads.target[j], 1.0)
            last = where(mates & first, 0.0, last)
            loads.cost[j] *= where(mates & first, 1.0 + loads.target[k], 1.0)
            loads.last[j] = where(mates & ~first, 0.0, loads.last[j])
        growth = smaller(growth, 2.0**HIGHEST_RATE)
        loads.cost[k] = growth / (gains[k] + TINY)
        # Kept for the last user alone: 2^−R, with R the cluster's whole demand.
        loads.last[k] = last / (growth * (1.0 + loads.target[k]))
    for c in range(clusters):
        load, best = TINY, 0.0
        for k in range(users):
            load += draw.member[k, c] * loads.target[k] * loads.cost[k]
            best += draw.member[k, c] * loads.last[k] * gains[k]
        loads.load[c], loads.best[c] = smaller(load, 1e36), best


@inline
def _utility(draw: Draw, terms: Terms, rate: Real, spent: Real, common: Real) -> tuple[Real, Real, Real, Real]:
    """The utility, and its slopes in the weighted sum rate, the power spent and the log of the common rate."""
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
def assess(draw: Draw, terms: Terms, common: Real, loads: Loads) -> tuple[Real, Real]:
    """The height, and its slope in the log of the common rate at fixed loads. Its other slopes go to `loads`."""
    users, clusters = draw.member.shape
    rate, penalty = 0.0, 0.0
    for c in range(clusters):
        spare = larger(1.0 - loads.load[c], 0.0)
        loads.surplus[c] = log2(1.0 + loads.best[c] * spare)
        floor = 0.0
        for k in range(users):
            floor += draw.member[k, c] * draw.min_rate[k]
        rate += draw.weight[c] * (floor + _airtime(loads, draw.second_slot[c]) * loads.surplus[c])
        pressure = larger(log2(loads.load[c]) * (1.0 / terms.softness), -40.0 / LN2)
        damped = exp2(-magnitude(pressure))
        penalty += larger(pressure, 0.0) + log2(1.0 + damped)
        loads.load_slope[c] = -terms.penalty * where(pressure > 0, 1.0, damped) / ((1.0 + damped) * loads.load[c])
    spent = loads.time[0] * loads.sent[0] + loads.time[1] * loads.sent[1]
    utility, rate_slope, spent_slope, common_slope = _utility(draw, terms, rate, spent, common)
    weight = terms.objective_weight
    for slot in range(2):
        loads.sent_slope[slot] = weight * spent_slope * loads.time[slot]
        loads.time_slope[slot] = weight * spent_slope * loads.sent[slot]
    for c in range(clusters):
        worth, second = weight * rate_slope * draw.weight[c], draw.second_slot[c]
        spare = larger(1.0 - loads.load[c], 0.0)
        slope = worth * _airtime(loads, second) / (LN2 * (1.0 + loads.best[c] * spare))
        loads.load_slope[c] -= where(spare > 0, slope * loads.best[c], 0.0)
        loads.best_slope[c] = slope * spare
        loads.time_slope[0] += worth * loads.surplus[c] * (1.0 - second)
        loads.time_slope[1] += worth * loads.surplus[c] * second
    return weight * utility - terms.penalty * terms.softness * LN2 * penalty, weight * common_slope


@part
def load_clusters_back(draw: Draw, gains: Grid, common: Real, loads: Loads, gain_slopes: Grid, timed: bool) -> Real:
    """The slopes in the gains. If `timed`, also those in the time shares and, returned, in the common rate's log."""
    users, clusters = draw.member.shape
    common_slope = 0.0
    for k in range(users):
        load_slope, best_slope, best = 0.0, 0.0, 0.0
        for c in range(clusters):
            load_slope += draw.member[k, c] * loads.load_slope[c]
            best_slope += draw.member[k, c] * loads.best_slope[c]
            best += draw.member[k, c] * loads.best[c]
        gain_slopes[k] = best_slope * loads.last[k] - load_slope * loads.target[k] * loads.cost[k] / (gains[k] + TINY)
        if timed:
            affected = (1.0 + loads.target[k]) * loads.cost[k]
            for j in range(users):
                if j != k:
                    mates, first = _precedes(draw, gains, min(j, k), max(j, k))
                    affected += where(mates & (first if k < j else ~first), loads.target[j] * loads.cost[j], 0.0)
            # The slope in the log of the user's rate.
            slope = LN2 * (load_slope * affected - best_slope * best) * loads.rate[k]
            slope = where(loads.rate[k] < HIGHEST_RATE, slope, 0.0)
            common_slope += where(common > draw.min_rate[k], slope, 0.0)
            slope /= _airtime(loads, draw.side[k])
            loads.time_slope[0] -= slope * (1.0 - draw.side[k])
            loads.time_slope[1] -= slope * draw.side[k]
    return common_slope
