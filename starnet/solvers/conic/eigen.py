"""The top eigenpair, with a derivative that is safe at rank one."""

import torch
from torch import Tensor

from starnet.core.batch import phase

# Relative to λmax: with a smaller gap below it, the top eigenvector is set by the errors of the solve.
LEAST_GAP = 1e-6


def top_eigenpair(blocks: Tensor, reference: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """λmax [...] and its unit eigenvector [..., n] of Hermitian blocks [..., n, n].

    `eigh`'s own backward divides by the gaps between all eigenvalues, and at rank one the others coincide. Only
    the gaps to the top one matter: de = Σ_i e_i (e_iᴴ dX e) / (λmax − λ_i), ties left out.
    The phase of an eigenvector is arbitrary; given `reference` [..., n], it is aligned with that, which makes it
    a smooth function.
    """
    values, vectors = torch.linalg.eigh(blocks.detach())
    top, leading, others = values[..., -1], vectors[..., -1:], vectors[..., :-1]
    if blocks.requires_grad:
        change = (blocks - blocks.detach()) @ leading
        gaps = torch.where(_distinct(values), top[..., None] - values[..., :-1], torch.inf)[..., None]
        top = top + (leading.mH @ change).real[..., 0, 0]
        leading = leading + others @ ((others.mH @ change) * gaps.reciprocal())
    leading = leading[..., 0]
    if reference is not None:
        leading = leading * phase((leading.conj() * reference).sum(-1, keepdim=True))
    return top, leading


def has_distinct_top(blocks: Tensor) -> Tensor:
    """[...]: whether the top eigenvector of each block [..., n, n] has a derivative."""
    return _distinct(torch.linalg.eigvalsh(blocks.detach())).all(-1)


def _distinct(values: Tensor) -> Tensor:
    return values[..., -1:] - values[..., :-1] > LEAST_GAP * values[..., -1:].clamp(min=1e-30)


def best_received_vectors(blocks: Tensor, channels: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Of all x with x xᴴ ⪯ X, the one that the `channels` [..., K, n] receive best, and [...] if it is unique.

    With H for the channels, it is X Hᴴ e / √λ for the top eigenpair (λ, e) of H X Hᴴ.

    At rank one this is the principal vector. Otherwise that may reach no user: in line of sight, a step
    leaves its spare power in the channels' null space.
    """
    projected = blocks @ channels.mH
    at_users = channels @ projected
    top, leading = top_eigenpair(at_users)
    vectors = (projected @ leading[..., None])[..., 0] * top.clamp(min=1e-30).rsqrt()[..., None]
    return vectors * phase((vectors.conj() * reference).sum(-1, keepdim=True)), has_distinct_top(at_users)


def principal_vectors(blocks: Tensor, reference: Tensor) -> Tensor:
    """√λmax e: the x for which x xᴴ is nearest to each block."""
    top, leading = top_eigenpair(blocks, reference)
    return top.clamp(min=1e-30).sqrt()[..., None] * leading
