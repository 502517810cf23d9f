"""The form that both convex steps take, whatever solves them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from starnet.core.batch import Batch

PENALTY = 1e3
SOLVABLE_EXCESS = 1e-5


@dataclass(frozen=True, eq=False)
class Step(Batch):
    """A semidefinite program in J Hermitian blocks X_j ⪰ 0 of size n:

        maximise   Σ_k reward_k z_k − PENALTY Σ_i e_i
        subject to s_k + row_k(X) = bound_k,                      the first `links` rows: minus the signals
                   1/s_k + row_i(X) + z_k − e_i = bound_i,        the next `links` rows: rates, i = links + k
                   row_i(X) + z_i − e_i = bound_i,                the next `soft` rows
                   row_i(X) + z_i = bound_i,                      the next `hard` rows
                   row_i(X) = bound_i,                            the rest
                   s, z, e ≥ 0.

    Each row is a sum of rank-one terms, over R vectors and then the n unit vectors:
    row_i(X) = Σ_j Σ_r coef[i, j, r] v_jrᴴ X_j v_jr. The rows after the soft ones use unit vectors alone, and add up
    to the total trace. The excess e makes every step feasible.

    Algorithm 1's power budget is a hard row. Algorithm 2's rank constraints are soft rows, which may be exceeded at
    the penalty, and its energy conservation is the rest. `formulation` builds both.

    vectors: [B, J, n, R] complex, as columns
    coef: [B, rows, J, R + n]
    bound: [B, rows]
    reward: [B, links]
    hint: from the result of a similar step; a back end may start from it
    """

    vectors: Tensor
    coef: Tensor
    bound: Tensor
    reward: Tensor
    soft: int
    hard: int
    hint: Batch | None = None

    @property
    def links(self) -> int:
        return self.reward.shape[1]

    @property
    def needs_gradient(self) -> bool:
        data = (self.vectors, self.coef, self.bound, self.reward)
        return torch.is_grad_enabled() and any(part.requires_grad for part in data)

    def rows(self, blocks: Tensor) -> Tensor:
        """row_i(X) for Hermitian blocks [B, J, n, n]: [B, rows]."""
        forms = (self.vectors.conj() * (blocks @ self.vectors)).real.sum(-2)
        terms = torch.cat([forms, blocks.diagonal(dim1=-2, dim2=-1).real], -1)
        return (self.coef * terms[:, None]).sum((2, 3))


@dataclass(frozen=True, eq=False)
class StepResult(Batch):
    """blocks: [B, J, n, n]. objective: [B], penalty included. excess: [B], Σ e. converged: [B].

    trusted: [B], whether a gradient through this result would be right
    """

    blocks: Tensor
    objective: Tensor
    excess: Tensor
    converged: Tensor
    trusted: Tensor
    hint: Batch | None = None

    @classmethod
    def failure(cls, step: Step) -> "StepResult":
        draws, blocks, size, _ = step.vectors.shape
        zero = step.bound.new_zeros(draws)
        return cls(step.vectors.new_zeros(draws, blocks, size, size), zero, zero, zero.bool(), zero.bool())

    @property
    def solvable(self) -> Tensor:
        """The paper's "solvable": the step has a solution without any excess."""
        return self.converged & (self.excess <= SOLVABLE_EXCESS)


Backend = Callable[[Step], StepResult]
