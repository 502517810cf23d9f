"""Train a network of your own as a warm start, and ask whether training through the convex steps pays.

    python own_network.py

This file is also a plugin:

    starnet train --config own_network.yaml --plugin own_network.py
"""

import copy
from pathlib import Path

import torch
import yaml
from scipy import stats
from torch import nn

import starnet

CONFIG = Path(__file__).with_suffix(".yaml")


class Plain(nn.Module):
    """A perceptron from the channels to the beams and the coefficients, for one size."""

    def __init__(self, elements=6, antennas=2, users=4, clusters=2, width=128):
        super().__init__()
        self.sizes = [clusters * antennas, 2 * elements]
        inputs, outputs = 2 * elements * (antennas + users), 2 * sum(self.sizes)
        self.layers = nn.Sequential(
            nn.Linear(inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, outputs)
        )

    def forward(self, problem):
        outgoing = problem.outgoing / problem.outgoing.abs().mean((1, 2), keepdim=True)
        channels = torch.cat([problem.incoming.flatten(1), outgoing.flatten(1)], 1)
        numbers = self.layers(torch.view_as_real(channels).flatten(1))
        beams, theta = torch.complex(*numbers.chunk(2, 1)).split(self.sizes, 1)
        # Any scale will do: starnet puts both on their constraints.
        return beams.unflatten(1, (problem.clusters, -1)), theta.unflatten(1, (2, -1))


@torch.no_grad()
def rates_after(network, problem, rounds):
    start = network(problem).map(lambda value: value[:, 0])
    allocation = starnet.Unrolled(rounds)(problem, start)[1]
    return allocation.sum_rate * allocation.feasible


def main(steps=1500, more_steps=300, draws=1024, rounds=1, runs=8, out=Path("runs/own_network")):
    module = Plain()
    first = starnet.train(CONFIG, out / "first", network=module, steps=steps)
    scenario = starnet.Scenario(**yaml.safe_load(CONFIG.read_text())["scenario"])
    channels = scenario.draw(draws, seed=2024)
    print("As the start of a solver:", starnet.solve(channels[:8], start=first.network, effort="low"))

    # In each run, both go on from the same weights, for the same steps on the same batches.
    rates, problem = {}, starnet.Problem.from_channels(channels)
    more = {"steps": more_steps, "batch_size": 16, "learning_rate": 5e-4, "validate_every": more_steps}
    for name, unrolled in (("without", 0), ("through", rounds)):
        found = []
        for seed in range(2, 2 + runs):
            keys = more | {"network": copy.deepcopy(module), "unrolled_rounds": unrolled, "seed": seed}
            network = starnet.train(CONFIG, out / f"{name}{seed}", **keys).network
            found.append(torch.stack([rates_after(network, problem, count).mean() for count in (0, rounds)]))
        alone, rates[name] = torch.stack(found).T
        print(f"Trained {name} the convex steps: {alone.mean():.3f} bit/s/Hz alone, {rates[name].mean():.3f} after")
    # Training amplifies rounding, so runs differ by more than one run's draws would suggest.
    low, high = stats.ttest_rel(rates["through"].numpy(), rates["without"].numpy()).confidence_interval()
    print(f"Paired difference: {(low + high) / 2:+.3f} ± {(high - low) / 2:.3f} bit/s/Hz (95%, {runs} runs)")
    return rates


if __name__ == "__main__":
    torch.manual_seed(0)
    main()
