"""A bare function is read as the terms that a user could have written."""

import jax
import jax.numpy as jnp
import pytest
from helpers import assert_close
from tracing.programs import APART, HEADS, MIXING, random_program

import jaxsketch as js
from jaxsketch.base import abstract, ravel
from jaxsketch.objectives import bare_functions
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.problem import Problem

MIXED_BY = dict(zip(MIXING, ["reduce_sum", "cumsum", "concatenate", "dot_general", "scan", "custom_vjp"], strict=True))
pytestmark = pytest.mark.usefixtures("lenient")


def problem_of(function, params):
    term = bare_functions.read(
        js.smooth(function).terms[0].traced(abstract(params), params[0].dtype), abstract(params), True
    )
    assert isinstance(term, bare_functions.ReadFunction), bare_functions.finding(term, abstract(params))
    return Problem.of(Objective.of(term), params)


def check(program):
    """The value and gradient are the user's, and so is the batches' total. The rows to sketch are Gauss-Newton's."""
    problem, x = problem_of(program.loss, program.params)

    @jax.jit
    def found(x):
        parts = problem.in_parts(images := problem.images(x))
        curvature, singles = problem.curvature(images), 0 * x
        for term in parts.objective.terms:

            def gradient(turn, term=term):
                return ravel(jax.grad((term.on_batch(1, turn) if term.num_examples else term).value)(images[0]))

            singles += jax.vmap(gradient)(jnp.arange(term.num_examples or 1, dtype=jnp.uint32)).sum(0)
        roots = [root.__class__(root.design.for_sketch(), root.weighting, root.width) for root in curvature.roots]
        matrix = curvature.__class__(curvature.diagonal, tuple(roots), operators=curvature.operators).to_matrix()
        return problem.point(x, images), singles, matrix

    (point, singles, matrix), (value, gradient) = found(x), jax.jit(jax.value_and_grad(program.loss))(program.params)
    assert_close(point.value, value, 1e-13)
    assert_close([point.gradient, singles], [gradient, gradient], 1e-11)
    assert_close(matrix, jax.jit(program.gauss_newton)(program.params), 1e-9)
    parts = jax.eval_shape(lambda: problem.in_parts(problem.images(x))).objective.terms
    counts = sorted(term.num_examples for term in parts if term.has_root)
    assert not any(counts) if program.mixes else counts == sorted(program.counts)


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(6))
def test_random_programs(seed):
    check(random_program(seed))


@pytest.mark.slow
@pytest.mark.parametrize("index", range(6))
def test_every_layer_and_every_head(index):
    check(random_program(1, list(APART)[index::6], [list(HEADS)[index], list(HEADS)[-1 - index]]))


@pytest.mark.parametrize("layer", MIXING)
def test_explain_names_what_mixes_the_examples(layer):
    program, operation = random_program(1, [layer], ["squares", "squares"]), MIXED_BY[layer]
    assert f"since `{operation}" in js.explain(program.loss, program.params).found[0]


@pytest.mark.slow
def test_a_cross_entropy_under_batch_norm():
    check(random_program(1, ["batch norm"], ["labels", "binary"]))
