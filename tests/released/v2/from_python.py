"""A user's script, whose results are filed under the digests of its objects. Its code may not change."""

import numpy as np

import starnet

stored = np.load("channels.npz")
channels = starnet.Channels(stored["F"], stored["g"], [0, 0, 1], [0, 0, 1], 45, -90, 0.01, stored["direct"])


class Forward(starnet.Surface):
    def sides(self, elements, device):
        return super().sides(elements, device).cumsum(0) == 2


def reusing(solution):
    return lambda channels: (solution.w, solution.theta)


schemes = [
    {"label": "built in", "effort": "low"},
    {"label": "class", "surface": Forward, "effort": "low"},
    {"label": "instance", "surface": Forward(bits=2), "effort": "low"},
    {"label": "closure", "method": reusing(starnet.load_solution("design.npz"))},
]
told = []
config = {"experiments": [{"name": "memory", "channels": channels, "schemes": schemes}]}
results = starnet.evaluate(config, out="python", tell=told.append)
