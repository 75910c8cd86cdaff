"""Count where each recipe's step waits for a GPU, from the program that is lowered for CUDA. No GPU is needed.

XLA's host code reads a flag from the device at each branch, and at each test of a loop whose length is not fixed.
"""

import collections
import contextlib
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsketch as js
from benchmarks import networks
from jaxsketch.base import platform
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import make_settings
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.minimize import prepare
from jaxsketch.solvers.state import initial_state


@contextlib.contextmanager
def as_on_a_gpu(memory=2**34):
    """Trace the solvers as they are traced for a GPU of this many bytes."""
    jax.clear_caches()
    with mock.patch.object(platform, "CPU", platform.accelerator(memory)):
        yield
    jax.clear_caches()


class Waits(NamedTuple):
    always: collections.Counter
    """How often each wait, and each call of a library, is reached in any run."""
    inner: int
    """The further places to wait, inside the branches and the loops."""

    @property
    def least(self):
        return self.always["wait"]


def _made_by(value, name):
    return getattr(getattr(value.owner, "operation", None), "name", None) == f"stablehlo.{name}"


def _fixed_length(loop):
    """The trips of a loop that counts up to a constant, or else None."""
    (test,), (body,) = (region.blocks for region in loop.regions)
    flag = test.operations[-1].operands[0]
    if not _made_by(flag, "compare"):
        return None
    counter, bound = flag.owner.operands
    place = next((i for i, argument in enumerate(test.arguments) if argument == counter), None)
    if place is None or not _made_by(bound, "constant") or not _made_by(body.operations[-1].operands[place], "add"):
        return None
    return int(np.asarray(bound.owner.attributes["value"]).item())


def waits_in(function, *arguments):
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir("stablehlo")
    functions = {each.name.value: each for each in module.body.operations if each.operation.name == "func.func"}
    always, inner = collections.Counter(), []

    def visit(parent, times):
        """`times` is how often `parent` is sure to run."""
        for operation in (each for region in parent.regions for block in region.blocks for each in block.operations):
            name = operation.operation.name
            if name == "func.call":
                visit(functions[operation.attributes["callee"].value], times)
            elif name == "stablehlo.custom_call" and times:
                always[operation.attributes["call_target_name"].value] += times
            elif name == "stablehlo.while" and (length := _fixed_length(operation)) is not None:
                visit(operation, times * length)
            elif name in ("stablehlo.while", "stablehlo.case", "stablehlo.if") and len(operation.regions) > 1:
                always["wait"] += times
                inner.append(not times)
                visit(operation, 0)
            else:
                visit(operation, times)

    visit(functions["main"], 1)
    return Waits(always, sum(inner))


def of_an_update(loss, params, **options):
    """The recipe of `newton_sketch`, and the waits in a whole update."""
    optimizer = js.newton_sketch(**options)
    update = partial(optimizer.update, value_fn=loss)
    recipe = js.explain(loss, params, training=True, **options).recipe
    return recipe, waits_in(update, params, optimizer.init(params), params)


def of_a_step(objective, start, **options):
    """The recipe of `minimize`, and the waits in one trip of its loop, that loop's own test included."""
    settings = make_settings(options)
    objective, _ = prepare(objective, start, None, settings)
    problem, x = Problem.of(objective, start)
    recipe, state = choose(problem, x, settings), initial_state(settings.key, x.dtype)
    problem = jax.eval_shape(problem.with_row_sizes)
    carry = jax.eval_shape(recipe.init, problem, x, state)
    waits = waits_in(lambda *given: recipe.advance(*given)[:2], problem, state, carry, jnp.array(True))
    waits.always["wait"] += 1
    return recipe.name, waits


def logistic(X):
    return js.linear_loss(js.losses.logistic, X, np.arange(X.shape[0]) % 2) + js.penalties.ridge(1.0)


def zeros(rows, columns):
    return logistic(np.zeros((rows, columns), "float32")), jnp.zeros(columns, "float32")


def bare(task, **sizes):
    loss, params = task(**sizes)
    return networks.as_bare_function(loss), params


def sparse_with_a_full_row():
    X = scipy.sparse.vstack([np.ones((1, 64)), scipy.sparse.eye(20_000, 64)]).astype("float32")
    return logistic(X), jnp.zeros(64, "float32")


def a_curve():
    times = np.linspace(0, 1, 64, dtype="float32")
    return js.model_loss(js.losses.squared, lambda p, t: p[0] * jnp.exp(p[1] * t), times, times), jnp.ones(2, "float32")


CASES = {
    "A network's bare loss": lambda: of_an_update(*bare(networks.surface, width=64)),
    "A batch of that loss": lambda: of_an_update(*bare(networks.surface, n=256, width=64), minibatch=True),
    "A small network's bare loss": lambda: of_an_update(*bare(networks.surface, n=16384, width=16)),
    "A general function": lambda: of_an_update(lambda x: jnp.sum(jnp.cosh(jnp.diff(x))), jnp.ones(100, "float32")),
    "A GLM in a training loop": lambda: of_an_update(*zeros(20_000, 64)),
    "A GLM": lambda: of_a_step(*zeros(65_536, 512)),
    "A sparse GLM with one full row": lambda: of_a_step(*sparse_with_a_full_row()),
    "A very tall GLM": lambda: of_a_step(*zeros(262_144, 16)),
    "A GLM, with `accelerate=False`": lambda: of_a_step(*zeros(20_000, 64), accelerate=False),
    "A curve": lambda: of_a_step(*a_curve()),
}


def row(title):
    with jax.enable_x64(False):
        recipe, waits = CASES[title]()
    return [title, recipe, str(waits.least), str(waits.inner)]


def waits(quick):
    """Where a step waits for a GPU."""
    with as_on_a_gpu():
        rows = list(map(row, list(CASES)[-1:] if quick else CASES))
    return [["Objective", "Recipe", "Waits in every step", "Further places to wait"], *rows]
