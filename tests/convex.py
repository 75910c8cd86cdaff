"""The reference for constrained problems."""

import cvxpy as cp


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-10)
