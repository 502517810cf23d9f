"""What a round of Algorithm 3 does before and after Algorithm 1 or 2. `paper.rounds` is the reference."""

from starnet.kernels.conic.matrices import dot, top_eigenpair
from starnet.kernels.conic.records import Draw, LinkPowers, ScaRecord, Schedule, Solver
from starnet.kernels.conic.steps import receive
from starnet.kernels.language.arithmetic import LN2, larger, phase, power, smaller
from starnet.kernels.language.grids import Grid
from starnet.kernels.language.lanes import Mask, Real, conj, log, sqrt, where
from starnet.kernels.language.parts import inline, part


@part
def _rank_one_terms(received: Grid, vectors: Grid, point: Grid, wanted: Mask) -> None:
    sides, count, size = vectors.shape
    for j in range(sides):
        for r in range(count):
            received[j, r] = where(wanted, power(dot(vectors[j, r], point[j], size)), received[j, r])


@part
def enter(solver: Solver, run: ScaRecord, draw: Draw, passive: bool, fresh: Mask) -> None:
    """Lift the point, for the `fresh` lanes, whose run begins. The others get again what they already hold."""
    (sides, users, entries, antennas), clusters = draw.channels.shape, draw.beams.shape[0]
    vectors, point, size = solver.program.vectors, draw.theta if passive else draw.beams, run.blocks.shape[1]
    for k in range(2 * draw.sinr.shape[0]):
        run.shares[0, k] = draw.shares[0, k]
    for j in range(point.shape[0]):
        for i in range(size):
            for k in range(size):
                run.blocks[j, i, k] = where(fresh, conj(point[j, i]) * point[j, k], run.blocks[j, i, k])
    for j in range(sides):
        for u in range(users):
            channel = draw.channels[j, u]
            for c in range(clusters):
                for i in range(size):
                    if passive:
                        vectors[j, u * clusters + c, i] = dot(draw.beams[c], channel[i], antennas)
                    else:
                        total = 0j
                        for m in range(entries):
                            total += draw.theta[j, m] * channel[m, i]
                        vectors[c, j * users + u, i] = total
        if passive:
            top_eigenpair(run.blocks[j], vectors[j, users * clusters], solver.system.square[0], fresh)
    _rank_one_terms(run.received, vectors, point, fresh)


@part
def _extract(solver: Solver, run: ScaRecord, incumbent: Grid, candidate: Grid, direct: bool, ended: Mask) -> None:
    """√λmax e of each block, scaled to meet the step's last rows: the power budget, or energy conservation."""
    (sides, count, size), coef = solver.program.vectors.shape, solver.program.coef
    for j in range(sides):
        for i in range(size):
            candidate[j, i] = incumbent[j, i]
        length = sqrt(larger(top_eigenpair(run.blocks[j], candidate[j], solver.system.square[0], ended), 1e-30))
        # The direct link's entry must be 1.
        turn = conj(phase(candidate[j, size - 1])) if direct else 1.0
        for i in range(size):
            # An element that gets no energy at all splits it evenly.
            candidate[j, i] = candidate[j, i] * turn * length + 1e-13
    for row in range(solver.structure.links + solver.structure.excesses, coef.shape[0]):
        energy = 0.0
        for j in range(sides):
            for i in range(size):
                energy += coef[row, j, count + i] * power(candidate[j, i])
        scale = 1.0 / sqrt(energy)
        for j in range(sides):
            for i in range(size):
                candidate[j, i] *= where(coef[row, j, count + i] > 0, scale, 1.0)


@inline
def _rate(shares: Grid, k: int, inverse_sinr: Real) -> Real:
    return log(1.0 + shares[0, k] / (shares[1, k] + inverse_sinr)) * (1 / LN2)


@part
def _allocate(run: ScaRecord, draw: Draw, sinr: Grid, out: LinkPowers) -> tuple[Real, Real]:
    """Theorem 1's shares under the draw's order.

    Returns their sum rate, or −1 if Lemma 2 fails, and by how much the draw's own shares miss a minimum rate.
    """
    users, inverse, later = sinr.shape[0], out.levels[0], draw.later
    growth, total, load, missed = out.levels[1], 0.0, 0.0, 0.0
    for k in range(users):
        limit, growth[k] = sinr[k], 1.0
        for other in range(users):
            limit = where(later[k, other] > 0, smaller(sinr[other], limit), limit)
            growth[k] *= where(later[other, k] > 0, draw.growth[other], 1.0)
        inverse[k] = 1.0 / larger(1e-15, limit)
        out.need[k] = (draw.growth[k] - 1.0) * growth[k] * inverse[k]
    for k in range(users):
        before, after = 0.0, 0.0
        for other in range(users):
            before, after = before + later[other, k] * out.need[other], after + later[k, other]
        left, load = (1.0 - before) / growth[k], larger(before + out.need[k], load)
        share = where(after > 0, (1.0 - 1.0 / draw.growth[k]) * (left + inverse[k]), left)
        out.shares[0, k], out.shares[1, k] = share, left - share
        total += run.weight[k] * _rate(out.shares, k, inverse[k])
        missed = larger(run.min_rate[k] - _rate(draw.shares, k, inverse[k]), missed)
    return where(load <= 1, total, -1.0), missed


@part
def leave(
    solver: Solver, run: ScaRecord, draw: Draw, powers: LinkPowers, schedule: Schedule, passive: bool, ended: Mask
) -> None:
    """The lanes whose run has `ended` keep the better of its point and their own. Algorithm 2 also ends the round."""
    point, candidate, users = draw.theta if passive else draw.beams, powers.candidate, draw.sinr.shape[0]
    _extract(solver, run, point, candidate, schedule.direct, ended)
    _rank_one_terms(powers.received, solver.program.vectors, candidate, ended)
    receive(run, powers.received, powers)
    merit, missed = _allocate(run, draw, powers.sinr, powers)
    better = ended & (merit > draw.present_merit[0])
    for i in range(point.shape[0] * point.shape[1]):
        point[0, i] = where(better, candidate[0, i], point[0, i])
    for k in range(users):
        draw.sinr[k] = where(better, powers.sinr[k], draw.sinr[k])
    merit, allocated = where(better, merit, draw.present_merit[0]), better & (missed >= schedule.rate_slack)
    draw.sdp_solves[0] += where(ended, run.iterations[0], 0.0)
    draw.failed[0] = where(ended, larger(draw.failed[0] if passive else 0.0, 1.0 - run.converged[0]), draw.failed[0])
    if passive:
        inner, gain = draw.inner[0] + where(ended, 1.0, 0.0), (merit - draw.merit[0]) / larger(draw.merit[0], 1e-12)
        sorting = ended & ~((gain > schedule.round_tolerance) & (inner < schedule.max_inner))
        for k in range(users):
            for other in range(users):
                above = draw.sinr[other] >= draw.sinr[k] if other > k else draw.sinr[other] > draw.sinr[k]
                draw.later[k, other] = where(sorting, where(above, draw.mates[k, other], 0.0), draw.later[k, other])
        merit, allocated = where(ended, _allocate(run, draw, draw.sinr, powers)[0], merit), ended
        draw.inner[0], draw.merit[0] = where(sorting, 0.0, inner), where(ended, merit, draw.merit[0])
    draw.present_merit[0] = merit
    for k in range(2 * users):
        draw.shares[0, k] = where(allocated, powers.shares[0, k], draw.shares[0, k])
