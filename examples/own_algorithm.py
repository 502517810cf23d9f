"""Your own algorithm against starnet's, in a report. docs/tutorial.md explains its three steps."""

import numpy as np

import starnet


# 1. Write the algorithm.
def zero_forcing(channels):
    """Split each element evenly, and zero-force between the clusters' first users."""
    F, g = channels.F.numpy(), channels.g.numpy()  # [B, M, N] and [B, K, M]
    theta = np.full((len(F), 2, F.shape[1]), 0.5**0.5, complex)
    h = 0.5**0.5 * g.conj() @ F  # [B, K, N]: each user's effective channel
    _, first_users = np.unique(channels.cluster[0].numpy(), return_index=True)
    w = np.linalg.pinv(h[:, first_users]).swapaxes(1, 2)  # [B, C, N]
    watts = 10 ** ((channels.p_max_dbm.numpy() - 30) / 10)
    return w * np.sqrt(watts / (abs(w) ** 2).sum((1, 2)))[:, None, None], theta


if __name__ == "__main__":
    # 2. Score it on a few draws.
    channels = starnet.Scenario(min_rate=0).draw(4)
    mine = starnet.solve(channels, method=zero_forcing)
    print(mine, starnet.verify(channels, mine), sep="\n")

    # 3. Compare it on common draws.
    schemes = [{"label": "mine", "method": zero_forcing}, {"label": "starnet", "method": "fast"}]
    power = {"name": "power", "vary": {"p_max_dbm": [30, 35, 40]}, "schemes": schemes, "against": "starnet"}
    config = {"draws": 8, "scenario": {"min_rate": 0}, "experiments": [power]}
    results = starnet.evaluate(config, out="runs/own_algorithm")
    print(results.summary[["p_max_dbm", "scheme", "sum_rate", "feasible", "difference"]])
    print(results.report)
