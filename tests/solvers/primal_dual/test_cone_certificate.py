"""Each test of the cone certificate, on iterates written down by hand."""

import jax.numpy as jnp
import numpy as np

from jaxsketch.linalg import Curvature, Dense
from jaxsketch.solvers.primal_dual import certificate
from jaxsketch.solvers.primal_dual.cone import Iterate, Units
from jaxsketch.solvers.primal_dual.polyhedron import Block, Polyhedron
from jaxsketch.solvers.primal_dual.statement import Statement


def reading(c, G, h, x, slack, dual, kappa=0.0, curvature=0.0):
    """Of `min c·x + ½ curvature ‖x‖²` with `G x ≤ h`, in units of 1, however wrong those are."""
    c, G, h, x, slack, dual, kappa, one = (jnp.array(a, float) for a in (c, G, h, x, slack, dual, kappa, 1))
    cone, units = Polyhedron.stacking(Block(Dense(G), (h,), True)), Units(one + 0 * h, one + 0 * c, one, one, one)
    return certificate.read(
        Statement(cone, Curvature(curvature + 0 * c), c, 0 * one, units), Iterate(x, slack, dual, kappa)
    )


def is_optimal(*arguments, tol=None):
    return bool(certificate.optimality(reading(*arguments), tol).acceptable)


def test_an_optimum_needs_a_small_gap():
    assert is_optimal([-1], [[1]], [1], [1], [0], [1])
    assert not is_optimal([-1], [[1]], [1], [0.999], [0.001], [1])


def test_a_small_row_is_held_to_its_own_terms():
    program = [-1, 0], [[1, 0], [0, 1e-9]], [1, 1e-9]
    assert is_optimal(*program, [1, 1], [0, 0], [1, 0])
    assert not is_optimal(*program, [1, 2], [0, 0], [1, 0])
    assert not certificate.is_feasible(reading(*program, [1, 2], [0, 0], [1, 0]))


def test_a_small_cost_is_held_to_its_own_terms():
    assert is_optimal([-1, -1e-8], np.eye(2), [1, 1], [1, 1], [0, 0], [1, 1e-8])
    assert not is_optimal([-1, -1e-8], np.eye(2), [1, 1], [1, 0], [0, 1], [1, 0])


def test_a_tolerance_below_the_rounding_of_the_rows_is_not_met():
    point = [0, 0], [[1, -1], [-1, 1]], [0, 0], [1e10, 1e10], [0, 0], [1, 1]
    assert is_optimal(*point, tol=1e-4) and not is_optimal(*point, tol=1e-7)


def test_infeasibility_needs_multipliers_that_cancel_in_every_column():
    def shown(G):
        return certificate.infeasibility(reading([0, 0], G, [-1, -1], [0, 0], [1, 1], [1e6, 1e6], kappa=1e6)).holds

    assert shown([[1, 0], [-1, 0]])
    assert not shown([[1, 1e-9], [-1, 1e-9]])


def test_a_ray_must_keep_off_every_row_and_have_no_curvature():
    def shown(G, curvature=0.0):
        return certificate.ray(reading([-1], G, [1], [1e6], [1], [0], curvature=curvature)).holds

    assert shown([[-1]])
    assert not shown([[1e-12]]) and not shown([[-1]], curvature=1e-9)
