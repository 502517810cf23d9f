"""The paper's two SDPs for one draw, straight from its equations in complex CVXPY. Nothing here comes from starnet."""

import cvxpy as cp
import numpy as np


def optimum(received, expansion, cluster, order, rho, min_rate, constraints):
    """max Σ R_k, where received[k][c] = Tr(X H) with unit noise, and `expansion` holds its values at the last point."""
    total = 0
    for k, c in enumerate(cluster):
        later = sum(rho[j] for j in range(len(cluster)) if cluster[j] == c and order[j] > order[k])

        def interference(row, c=c, later=later):
            return row[c] * later + sum(value for other, value in enumerate(row) if other != c) + 1

        A0, B0 = 1 / (expansion[k][c] * rho[k]), interference(expansion[k])
        A, B, R = A0 * cp.Variable(), B0 * cp.Variable(), cp.Variable()
        taylor = (
            np.log2(1 + 1 / (A0 * B0))
            - np.log2(np.e) * (A - A0) / (A0 * (1 + A0 * B0))
            - np.log2(np.e) * (B - B0) / (B0 * (1 + A0 * B0))
        )
        constraints += [cp.inv_pos(A / A0) <= A0 * received[k][c] * rho[k], interference(received[k]) <= B]
        constraints += [taylor >= R, min_rate[k] <= R]
        total += R
    problem = cp.Problem(cp.Maximize(total), constraints)
    problem.solve(solver="CLARABEL")
    return problem.value


def trace(matrix, vector):
    return cp.real(cp.trace(matrix @ np.outer(vector, vector.conj())))


def active(F, g, side, w, theta, **users):
    h = [g[k].conj() @ np.diag(theta[side[k]]) @ F for k in range(len(g))]
    W = [cp.Variable((F.shape[1],) * 2, hermitian=True) for _ in w]
    constraints = [each >> 0 for each in W] + [sum(cp.real(cp.trace(each)) for each in W) <= 1]
    received = [[trace(each, row.conj()) for each in W] for row in h]
    return optimum(received, abs(np.array(h) @ w.T) ** 2, constraints=constraints, **users)


def passive(F, g, side, w, theta, epsilon, **users):
    u = theta.conj()
    U = [cp.Variable((len(F),) * 2, hermitian=True) for _ in u]
    constraints = [each >> 0 for each in U] + [cp.real(cp.diag(U[0] + U[1])) == 1]
    for matrix, vector in zip(U, u, strict=True):
        constraints.append(trace(matrix, vector / np.linalg.norm(vector)) >= epsilon * cp.real(cp.trace(matrix)))
    cascade = [[np.diag(row.conj()) @ F @ beam for beam in w] for row in g]
    received = [[trace(U[side[k]], vector) for vector in row] for k, row in enumerate(cascade)]
    expansion = [[abs(u[side[k]].conj() @ vector) ** 2 for vector in row] for k, row in enumerate(cascade)]
    return optimum(received, expansion, constraints=constraints, **users)
