"""The sets of a surface's coefficients: phases, starnet's own surfaces, and beyond-diagonal blocks."""

import cmath
import math
from numbers import Integral

import torch
from torch import Tensor

from starnet.core.batch import phase, power
from starnet.core.limits import MAX_BITS
from starnet.errors import InputError
from starnet.modelling.sets import TINY, Set
from starnet.system.surfaces import SURFACES, Active, RandomPhases, Surface


def _checked_bits(bits: int | None) -> int | None:
    if bits is not None and not (isinstance(bits, Integral) and 1 <= bits <= MAX_BITS):
        raise InputError(f"bits: expected None or a whole number from 1 to {MAX_BITS}, found {bits!r}")
    return bits


def _turns(bits: int | None) -> list[complex]:
    """To the two nearest allowed phases, and to the opposite one."""
    step = 2 * math.pi / 2 ** (bits or 2)
    return [-1] if bits == 1 else [cmath.exp(1j * step), cmath.exp(-1j * step), -1]


class Phases(Set):
    """Complex, with |x| = 1 in every entry. With `bits`, each phase is a multiple of 2π / 2^bits."""

    def __init__(self, *shape: int, bits: int | None = None) -> None:
        super().__init__(*shape)
        self.bits, self.discrete = _checked_bits(bits), bits is not None

    @property
    def elements(self) -> int:
        return math.prod(self.shape)

    def project(self, value: Tensor) -> Tensor:
        return Surface(self.bits).nearest_phase(value)

    def relax(self, value: Tensor) -> Tensor:
        return phase(value)

    def parameters(self, value: Tensor) -> Tensor:
        return value.angle()

    def place(self, parameters: Tensor) -> Tensor:
        return torch.complex(parameters.cos(), parameters.sin())

    def extent(self, parameters: Tensor) -> Tensor:
        return parameters.new_full((), math.sqrt(parameters.numel()))

    def alternatives(self, value: Tensor) -> list[Tensor]:
        return [value * turn for turn in _turns(self.bits)]


class OnSurface(Set):
    """[2, M]: the reflection and transmission coefficients of a starnet surface, given by name or as an instance."""

    def __init__(self, surface: str | Surface, M: int, bits: int | None = None) -> None:
        super().__init__(2, M)
        given = surface.strip().lower() if isinstance(surface, str) and "." not in surface else surface
        self.surface = SURFACES.make(given, {"bits": _checked_bits(bits)})
        if isinstance(self.surface, Active):
            raise InputError(
                f"OnSurface: the surface '{self.surface.name}' amplifies, so its limit depends on the beams; declare "
                "a Disc, and write its noise and its output power in the model"
            )
        if isinstance(self.surface, RandomPhases):
            raise InputError(
                f"OnSurface: the surface '{self.surface.name}' leaves nothing to choose; declare a real one, and "
                "solve with fixed={'theta': 'random'} or fixed={'theta': 0}"
            )
        self.discrete = self.surface.needs_local_search

    def project(self, value: Tensor) -> Tensor:
        return self.surface.project(value)

    def relax(self, value: Tensor) -> Tensor:
        return self.surface.project_relaxed(value)

    def alternatives(self, value: Tensor) -> list[Tensor]:
        turns = _turns(self.surface.bits)
        changes = [value * value.new_tensor(pair)[:, None] for turn in turns for pair in ((turn, 1), (1, turn))]
        swaps = [value.flip(0) * turn for turn in (1, *turns)]
        return [self.project(each) for each in (*changes, *swaps)]


class Unitary(Set):
    """[groups, size, size], with XᴴX = I in each block. A symmetric block, as a reciprocal network has, is UᵀU."""

    def __init__(self, groups: int, size: int, symmetric: bool = False) -> None:
        super().__init__(groups, size, size)
        self.symmetric = symmetric

    def project(self, value: Tensor) -> Tensor:
        """The polar factor, which is symmetric if its matrix is. The identity decides where that is singular."""
        value = value.where(value.isfinite(), 0)
        value = value + value.mT if self.symmetric else value
        value = value + (1e-10 * value.abs().amax() + TINY) * self._identity(value)
        left, _, right = torch.linalg.svd(value)
        return left @ right

    def parameters(self, value: Tensor) -> Tensor:
        if self.symmetric:
            # The real and imaginary parts commute, so X = Q D Qᵀ with Q real, and U = √D Qᵀ.
            mixed = (value.real + math.e * value.imag).nan_to_num(0, 0, 0)
            rotation = torch.linalg.eigh(mixed).eigenvectors.to(value.dtype)
            value = ((value @ rotation) * rotation).sum(-2).sqrt()[..., None] * rotation.mT
        return super().parameters(value)

    def place(self, parameters: Tensor) -> Tensor:
        unitary = _orthonormal(torch.complex(*parameters))
        return unitary.mT @ unitary if self.symmetric else unitary

    def random(self, normal: Tensor) -> Tensor:
        return self.place(super().parameters(normal))

    def violation(self, value: Tensor) -> Tensor:
        error = (value.mH @ value - self._identity(value)).abs().amax()
        return error.maximum((value - value.mT).abs().amax()) if self.symmetric else error

    def _identity(self, like: Tensor) -> Tensor:
        return torch.eye(self.shape[-1], dtype=like.dtype, device=like.device)


def _orthonormal(matrix: Tensor) -> Tensor:
    """The rows after Gram-Schmidt. For small blocks, LAPACK's cost for each call outweighs its arithmetic."""
    if matrix.shape[-1] > 4:
        unitary, triangle = torch.linalg.qr(matrix.mT)
        return unitary.mT * triangle.diagonal(dim1=-2, dim2=-1).real.detach().sign()[..., None]
    rows: list[Tensor] = []
    for row in matrix.unbind(-2):
        for done in rows:
            row = row - (row * done.conj()).sum(-1, keepdim=True) * done
        rows.append(row * (power(row).sum(-1, keepdim=True) + TINY).rsqrt())
    return torch.stack(rows, -2)
