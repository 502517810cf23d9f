"""Where should the surface stand? Gradient ascent on its position, against a grid search."""

import itertools

import torch

import starnet

room = starnet.Scenario(elements=8, base_station=(0, 0, 12), cluster_centres=[(-6, 26, 0), (8, 34, 0)], sides="auto")
LOW, HIGH = torch.tensor([-15.0, 15.0]), torch.tensor([15.0, 45.0])  # the ceiling, 10 m up, in x and y
DRAWS, GRID, STEPS = 16, 11, 12


def mean_rate(place):
    """Its gradient holds each user's side fixed; the rate jumps where the surface passes a user."""
    channels = room.replace(surface_position=(place[0], place[1], 10.0)).draw(DRAWS)
    return starnet.solve(channels, effort="low", differentiable=True).sum_rate.mean()


place = torch.tensor([10.0, 20.0], requires_grad=True)
optimiser, visited = torch.optim.Adam([place], lr=3.0, betas=(0.3, 0.9), maximize=True), []
for _ in range(STEPS):
    optimiser.zero_grad()
    rate = mean_rate(place)
    visited.append((rate.item(), place.tolist()))
    rate.backward()
    optimiser.step()
    place.data.clamp_(LOW, HIGH)

axes = (torch.linspace(low, high, GRID).tolist() for low, high in zip(LOW, HIGH, strict=True))
grid = [(mean_rate(spot).item(), spot) for spot in itertools.product(*axes)]
for name, results in (("gradient ascent", visited), ("grid search", grid)):
    rate, (x, y) = max(results)
    print(f"{name}: {rate:.3f} bit/s/Hz at x = {x:.1f} m, y = {y:.1f} m, after {len(results)} solves")
