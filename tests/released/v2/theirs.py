"""A user's plugin. Stored results are filed under this file's digest, so not one byte of it may change."""

from dataclasses import dataclass

import torch

import starnet
from starnet import Point, solve

ROOM = starnet.Scenario(elements=4)


def matched(channels):
    theta = torch.full((len(channels), 2, ROOM.elements), 0.5**0.5, dtype=torch.complex128)
    heard = channels.direct.conj() + 0.5**0.5 * channels.g.conj() @ channels.F
    first_users = [channels.cluster[0].tolist().index(cluster) for cluster in range(channels.weight.shape[1])]
    w = heard[:, first_users].conj()
    watts = 10 ** ((channels.p_max_dbm - 30) / 10)
    return w * (watts / w.abs().square().sum((1, 2))).sqrt()[:, None, None], theta


def refined(channels):
    solution = solve(channels, start=matched, effort="low")
    return solution.w, solution.theta, solution.rho


def weakest(rates, watts):
    return -torch.logsumexp(-rates, -1)


class Even(starnet.Surface):
    name, restricted = "theirs-even", True

    def project(self, theta):
        return self.nearest_phase(theta) / 2**0.5


@dataclass(frozen=True)
class Lossy(starnet.Surface):
    amplitude: float = 0.7
    restricted = smooth = True

    def project(self, theta):
        return self.amplitude * self.nearest_phase(theta)


weak = Lossy(amplitude=0.5)


class Fair(starnet.Objective):
    name, label, unit = "theirs-fair", "Sum of log rates", ""

    def value(self, problem, rates, watts):
        return rates.log().sum(-1)


class Ones(starnet.Start):
    def __call__(self, problem, surface, count, seed):
        draws, ones = len(problem.incoming), problem.incoming.new_ones
        return Point(ones(draws, 1, problem.clusters, problem.antennas), ones(draws, 1, 2, 4)).normalised()


class BestStart(starnet.Method):
    def optimise(self, problem, task):
        return task.candidates(problem, 1).map(lambda value: value[:, 0])


class Constant(torch.nn.Module):
    def __init__(self, elements):
        super().__init__()
        self.beams = torch.nn.Parameter(torch.randn(2, 2, dtype=torch.complex64))
        self.theta = torch.nn.Parameter(torch.randn(2, elements, dtype=torch.complex64))

    def forward(self, problem):
        return tuple(value.expand(len(problem.incoming), -1, -1) for value in (self.beams, self.theta))
