"""The lean method runs first, and the careful one is compiled only where it may be needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compilations, logistic_data

import jaxsketch as js

X, y = logistic_data(200, 4)
repeated = np.c_[X[:, :3], X[:, 0]]


def test_an_eager_call_compiles_the_careful_method_only_once_a_problem_needs_it():
    assert js.lstsq(X, y, rescue=False).converged
    with compilations() as compiled:
        assert js.lstsq(X, y).converged
    assert not compiled
    with compilations() as compiled:
        solution = js.lstsq(repeated, y)
    assert compiled and solution.converged
    assert_close(solution.x, np.linalg.lstsq(repeated, y)[0], 1e-10)


@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: js.lstsq(repeated, y, **options),
        lambda **options: js.fit_glm(X, X[:, 0] > 0, "logistic", **options).solution,
        lambda **options: js.linprog([1.0], [[1.0]], [-1.0], **options),
    ],
    ids=["singular", "separable", "infeasible"],
)
def test_without_rescue_a_hard_problem_stalls_and_says_what_to_do(solve):
    with pytest.warns(js.ConvergenceWarning, match="drop `rescue=False`"):
        assert solve(rescue=False).status == js.Status.STALLED


def test_rescue_must_be_a_flag():
    with pytest.raises(TypeError, match="`rescue`"):
        js.lstsq(X, y, rescue="auto")


SOLVES = {
    "fit_glm": (lambda X, y, rescue: js.fit_glm(X, y, "logistic", l2=1.0, rescue=rescue).coef, 190),
    "quadprog": (lambda X, y, rescue: js.quadprog(X.T @ X, 300 * X[0], X, 1 + y, rescue=rescue).x, 190),
}


@pytest.mark.parametrize("name", SOLVES)
def test_the_lean_program_is_small_and_has_no_orthogonal_factor(name, float32):
    """A kernel takes XLA about 10 ms to compile, however small it is."""
    solve, most_kernels = SOLVES[name]
    program = jax.jit(solve, static_argnums=2).lower(X, y, False).compile().as_text()
    assert 0 < program.count(" fusion(") < most_kernels
    assert "potrf" in program and "geqrf" not in program and "gesdd" not in program


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.slow
def test_both_methods_give_the_same_derivatives(name):
    def slopes(rescue):
        return jax.jit(jax.grad(lambda X, y: jnp.sum(SOLVES[name][0](X, y, rescue) ** 2), (0, 1)))(X, y)

    assert_close(slopes(False), slopes(True), 1e-6)
