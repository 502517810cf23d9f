"""Small linear systems, by Cholesky's method. A factor is lower triangular, with its diagonal inverted."""

from starnet.kernels.language.lanes import Mask, Real, conj, real, sqrt, where
from starnet.kernels.language.parts import part
from starnet.kernels.records import Grid


@part
def factor_real(matrix: Grid) -> Mask:
    """In place; whether the matrix is definite."""
    least, last = 1.0, matrix.shape[0] - 1
    for j in range(last + 1):
        scale = 1.0
        # Four rows at a time share their loads. The last is repeated where they run out.
        for i in range(j, last + 1, 4):
            second, third, fourth = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a, b, c, d = matrix[i, j], matrix[second, j], matrix[third, j], matrix[fourth, j]
            for k in range(j):
                shared = matrix[j, k]
                a, b = a - matrix[i, k] * shared, b - matrix[second, k] * shared
                c, d = c - matrix[third, k] * shared, d - matrix[fourth, k] * shared
            if i == j:
                scale = 1.0 / sqrt(a)
            matrix[i, j], matrix[second, j] = a * scale, b * scale
            matrix[third, j], matrix[fourth, j] = c * scale, d * scale
        # A pivot that is not positive makes this NaN.
        matrix[j, j], least = scale, least + 0.0 * scale
    return least > 0


@part
def solve_real(factor: Grid, right: Grid) -> None:
    """In place."""
    size = right.shape[0]
    for i in range(size):
        total = right[i]
        for k in range(i):
            total -= factor[i, k] * right[k]
        right[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        right[i] *= factor[i, i]
        for k in range(i):
            right[k] -= factor[i, k] * right[i]


@part
def factor_covariance(combined: Grid, multiplier: Grid, noise: Real, factor: Grid) -> None:
    """Of Σ_k multiplier_k h_kᴴ h_k + noise · I."""
    users, antennas = combined.shape
    for i in range(antennas):
        for j in range(i + 1):
            total = 0j
            for k in range(users):
                total += conj(combined[k, i]) * combined[k, j] * multiplier[k]
            for n in range(j):
                total -= factor[i, n] * conj(factor[j, n])
            if j < i:
                factor[i, j] = total * real(factor[j, j])
            else:
                factor[i, i] = 1.0 / sqrt(where(real(total) > 0, real(total), 0.0) + noise)


@part
def solve_covariance(factor: Grid, right: Grid) -> None:
    """In place."""
    size = right.shape[0]
    for i in range(size):
        total = right[i]
        for n in range(i):
            total -= factor[i, n] * right[n]
        right[i] = total * real(factor[i, i])
    for i in range(size - 1, -1, -1):
        total = right[i]
        for n in range(i + 1, size):
            total -= conj(factor[n, i]) * right[n]
        right[i] = total * real(factor[i, i])
