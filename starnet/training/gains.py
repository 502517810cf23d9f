"""The end of a run: what the network gains on the test draws over its initial weights, and over optimisation."""

import numpy as np
import torch
from torch import Tensor, nn

from starnet.experiments.report.statistics import mean_interval, plus_minus
from starnet.training.subject import Subject


@torch.no_grad()
def with_gains(
    scores: dict[str, float], subject: Subject, network: nn.Module, initial: Tensor | None
) -> tuple[dict[str, float], str]:
    """The scores with each paired gain and the half-width of its 95% interval, and all of them in words."""
    achieved, scores, unit = subject.achieved(network), dict(scores), f" {subject.unit}".rstrip()
    lines = [f"Test draws: {scores['objective']:.4g}{unit}, {scores['feasible']:.1%} feasible before any repair"]
    others = {"initial": ("the initial weights", initial), "fast": (subject.solver, subject.achieved(None))}
    for key, (name, other) in others.items():
        if other is None:
            lines.append(f"Gain over {name}: unknown, as an earlier release began this run")
            continue
        paired = np.isfinite(achieved) & np.isfinite(other := np.array(other.tolist()))
        gain = mean_interval(achieved[paired] - other[paired])
        scores |= {f"gain_over_{key}": gain.mean, f"gain_over_{key}_interval": gain.half_width}
        draws = f"{paired.sum()} draws" + ("" if paired.all() else " that are feasible for both")
        text = f"{plus_minus(gain.mean, gain.half_width, '+')}{unit.replace('dBm', 'dB')} (95%, paired over {draws})"
        lines.append(f"Gain over {name}: {text if paired.any() else 'unknown, as no draw is feasible for both'}")
    return scores, "\n".join(lines)
