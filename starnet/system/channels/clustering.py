"""Clusters for channels that come without any."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from starnet.core.batch import normalise, power
from starnet.errors import InputError


def cluster_users(F: Tensor, g: Tensor, side: Tensor, clusters: int, direct: Tensor | None = None) -> Tensor:
    """Labels [B, K] in 0..clusters-1, by average-linkage merging of the most correlated users of each draw.

    Correlation is that of the cascaded channels diag(g_kᴴ) F, the direct link included. Users on different sides
    merge only once no two groups on one side are left.
    """
    draws, users, _ = g.shape
    if not 1 <= clusters <= users:
        raise InputError(f"clusters: expected 1 to {users}, the number of users, found {clusters}")
    signature = g * power(F).sum(-1).sqrt()[:, None]
    signature = signature if direct is None else torch.cat([signature, direct], -1)
    signature = normalise(signature / signature.abs().amax(-1, keepdim=True).clamp(min=1e-300), -1)
    similarity = (signature @ signature.mH).abs() - 2.0 * (side[:, :, None] != side[:, None, :])
    label = torch.arange(users, device=g.device).repeat(draws, 1)
    for _ in range(users - clusters):
        member = one_hot(label, users).to(similarity.dtype)
        pairs = member.sum(1)[:, :, None] * member.sum(1)[:, None, :]
        linkage = torch.where(pairs.triu(1) > 0, member.mT @ similarity @ member / pairs, -torch.inf)
        best = linkage.flatten(1).argmax(1, keepdim=True)
        label = torch.where(label == best % users, best // users, label)
    return (one_hot(label, users).amax(1).cumsum(1) - 1).gather(1, label)
