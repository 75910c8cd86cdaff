"""Training and minimizing a bare function, whose parts are read from its program."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, compilations, logistic_data, train

import jaxsketch as js
from benchmarks import networks
from jaxsketch.base import abstract
from jaxsketch.objectives.bare_functions import ReadFunction, read

pytestmark = pytest.mark.usefixtures("lenient")
source = np.random.default_rng(0)
X, y, w, x = (
    source.standard_normal((12, 3)),
    source.standard_normal(12),
    source.random(12),
    jnp.array(source.standard_normal(3)),
)


def residuals(x):
    """With a square inside the model, which is no residual."""
    hidden = jnp.tanh(X @ x) * x[0]
    return hidden / jnp.sqrt(1 + jnp.mean(hidden**2)) - y


def term_of(function, x, needs_root=False):
    return read(js.smooth(function).terms[0].traced(abstract(x), x.dtype), abstract(x), needs_root)


FORMS = {
    "power": (lambda x: jnp.mean(residuals(x) ** 2), 1 / 12),
    "float power": (lambda x: jnp.sum(residuals(x) ** 2.0), 1),
    "square": (lambda x: 3 + w @ jnp.square(residuals(x)), w),
    "product": (lambda x: jnp.sum(0.5 * w * (r := residuals(x)) * r), w / 2),
    "repeated difference": (lambda x: jnp.sum(((r := residuals(x)) - y) * (r - y)), 1),
    "vdot": (lambda x: jnp.vdot(r := residuals(x), r), 1),
    "abs": (lambda x: jnp.sum(jnp.abs(residuals(x)) ** 2), 1),
    "complex": (lambda x: jnp.sum(jnp.abs((3 + 4j) * residuals(x)) ** 2), 25),
    "complex vdot": (lambda x: jnp.vdot(r := 2j * residuals(x), r).real, 4),
    "norm": (lambda x: jnp.linalg.norm(residuals(x)) ** 2 / 2, 0.5),
    "norms of rows": (lambda x: jnp.sum(jnp.linalg.norm(residuals(x).reshape(6, 2), axis=1) ** 2), 1),
    "optax's norm": (lambda x: optax.tree.norm([residuals(x)]) ** 2, 1),
    "masked": (lambda x: jnp.where(y > 0, optax.l2_loss(residuals(x)), 0).sum(), (y > 0) / 2),
    "log density": (lambda x: -jax.scipy.stats.norm.logpdf(residuals(x), 0, 2).sum(), 1 / 8),
    "jit": (lambda x: jax.jit(lambda x: jnp.asarray(w) @ residuals(x) ** 2)(x), w),
    "unpacked": (lambda x: sum(iter(jnp.stack([w @ (r := residuals(x)) ** 2, r @ r]))), w + 1),
    "map": (lambda x: jax.lax.map(jnp.square, residuals(x)).sum(), 1),
    "branch": (lambda x: jax.lax.cond(x[0] > 9, lambda r: r @ r, lambda r: 3 * r @ r, residuals(x)), 3),
    "root mean square": (lambda x: jnp.sqrt(jnp.sum(residuals(x) ** 2)), 0.5 / np.linalg.norm(residuals(x))),
    "negative weights": (lambda x: jnp.sum(y * residuals(x) ** 2), np.maximum(y, 0)),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_curvature_of_a_sum_of_squares_is_gauss_newtons(form):
    (function, weights), jacobian = FORMS[form], jax.jacfwd(residuals)(x)
    term = term_of(lambda x: function(x) + 0.1 * x @ x, x, needs_root=True)
    curvature = jax.jit(lambda x: term.curvature(x).to_matrix())(x)
    assert_close(curvature, 2 * (weights * jacobian.T) @ jacobian + 0.2 * np.eye(3), 1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: optax.sigmoid_binary_cross_entropy(x[:12] - x[12:24], y > 0).sum() + x @ x,
        lambda x: jnp.sum(x * jnp.log(x) + jnp.square(x**2) + jax.nn.relu(x - 1) ** 2),
        lambda x: optax.huber_loss(jnp.cumsum(x)).sum(),
        lambda x: (x @ x) ** 2 + jax.nn.logsumexp(x),
    ],
)
def test_a_convex_function_keeps_its_hessian(function):
    term = term_of(function, jnp.ones(100))
    assert term.convex and not isinstance(term, ReadFunction)


def test_a_product_of_unlike_factors_is_no_square():
    assert "squares" not in str(js.explain(lambda z: jnp.sum(jnp.sin(2 * z) * jnp.sin(3 * z)), jnp.ones(5)))


def test_a_small_function_is_read_for_a_named_sketch_and_may_return_more():
    def bare(x):
        return jnp.sum(residuals(x) ** 2) / 2, {"x": x}

    optimizer = js.newton_sketch(sketch=js.sketches.sparse(8))
    updates, state = optimizer.update(jax.grad(bare, has_aux=True)(x)[0], optimizer.init(x), x, value_fn=bare)
    assert state.value == pytest.approx(bare(x + updates)[0]) and state.value < bare(x)[0]
    assert js.explain(bare, x, training=True, sketch=js.sketches.sparse(8)).rows == 8


@pytest.mark.slow
def test_a_bare_network_beats_lbfgs_in_a_fortieth_of_the_steps(float32):
    loss, params = networks.surface(1024)
    points, heights = loss.terms[0].inputs, loss.terms[0].examples.targets

    def bare(params):
        return jnp.mean((networks.network(params, points)[:, 0] - heights) ** 2)

    assert bare(train(js.newton_sketch(), bare, params, 25)[0]) < bare(train(optax.lbfgs(), bare, params, 1000)[0])


@pytest.mark.sampled
@pytest.mark.parametrize(
    "extra",
    [
        lambda logits, _: 0.0 * jnp.mean(logits**2),
        lambda _, params: jnp.maximum(jnp.abs(params[0][0]).max() - 99, 0) ** 2,
    ],
    ids=["idle squares", "idle penalty"],
)
@pytest.mark.slow
def test_a_classifier_trains_whatever_is_added_to_it(float32, extra):
    images, labels = logistic_data(300, 20)

    def bare(params):
        logits = networks.network(params, images)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels.astype(int)).mean() + extra(
            logits, params
        )

    assert bare(train(js.newton_sketch(), bare, networks.initial_layers([20, 16, 2], "float32", 0), 15)[0]) < 1e-3


@pytest.mark.slow
def test_a_sparse_gaussian_process_reaches_the_minimum_of_lbfgs():
    """Titsias's bound adds squares of both signs to a log determinant."""
    rng, count = np.random.default_rng(0), 64
    inputs = rng.uniform(-3, 3, 200)
    targets = np.sin(2 * inputs) + 0.2 * rng.standard_normal(200)

    def bound(p):
        (length, height, noise), knots = jnp.exp(p[:3]), p[3:]
        kernel = lambda a, b: height * jnp.exp(-(((a[:, None] - b[None, :]) / length) ** 2) / 2)  # noqa: E731
        lower = jnp.linalg.cholesky(kernel(knots, knots) + 1e-6 * jnp.eye(count))
        A = jax.scipy.linalg.solve_triangular(lower, kernel(knots, inputs), lower=True) / jnp.sqrt(noise)
        inner = jnp.linalg.cholesky(jnp.eye(count) + A @ A.T)
        c = jax.scipy.linalg.solve_triangular(inner, A @ targets, lower=True) / jnp.sqrt(noise)
        fit = (targets @ targets + 200 * height) / noise - jnp.sum(c**2) - jnp.sum(A**2) + 200 * jnp.log(noise)
        return fit / 2 + jnp.log(jnp.diag(inner)).sum()

    start = jnp.concatenate([jnp.zeros(3), jnp.linspace(-2, 2, count)])
    assert (
        bound(train(js.newton_sketch(), bound, start, 6)[0]) < bound(train(optax.lbfgs(), bound, start, 200)[0]) + 0.01
    )


def test_an_eager_loop_with_a_changing_integer_compiles_once():
    optimizer, key = js.newton_sketch(), jax.random.key(0)
    for step in range(2):

        def noisy(x, step=step):
            return jnp.sum((x - jax.random.normal(jax.random.fold_in(key, step), (3,))) ** 2)

        gradient = jax.grad(noisy)(x)
        with compilations() as compiled:
            updates, _ = optimizer.update(gradient, optimizer.init(x), x, value_fn=noisy)
        assert_close(updates, -gradient / 2, 1e-8)
    assert not compiled
