"""An option either takes effect, or the call says that it does not."""

import inspect
import re

import numpy as np
import pytest

import jaxsketch as js

TALL, LABELS = np.array([[-2.0], [-1.0], [1.0], [2.0]]), np.array([0.0, 1, 0, 1])
CALLS = {
    "linprog": lambda **options: js.linprog([1.0], bounds=(1, 2), **options),
    "quadprog": lambda **options: js.quadprog([[1.0]], [1.0], bounds=(1, 2), **options),
    "portfolio": lambda **options: js.portfolio(TALL, 1.0, **options),
    "tall lasso": lambda **options: js.lasso(TALL, LABELS, 0.1, **options),
    "wide lasso": lambda **options: js.lasso(TALL.T, [1.0], 0.1, **options),
    "svm": lambda **options: js.svm(TALL, LABELS, **options).solution,
    "sdp": lambda **options: js.sdp([1.0], np.eye(2), np.eye(2)[None], **options),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled
def test_an_unused_barrier_option_warns_and_changes_nothing(name):
    with pytest.warns(UserWarning, match="ignores `barrier_growth`"):
        solution = CALLS[name](barrier_growth=3.0)
    assert solution.converged and solution.num_steps == CALLS[name]().num_steps


@pytest.mark.slow
def test_barrier_start_takes_effect_with_the_barrier_method():
    """The centre of `τ x − log(x − 1) − log(2 − x)` at `τ = 1.5` is 4/3."""
    solution = CALLS["linprog"](accelerate=False, barrier_start=1.5, record_path=True)
    np.testing.assert_allclose(solution.path[0], 4 / 3, atol=1e-3)


def public_functions():
    modules = [js, *(part for name in js.__all__ if inspect.ismodule(part := getattr(js, name)))]
    things = (getattr(module, name) for module in modules for name in module.__all__)
    return [thing for thing in things if inspect.isfunction(thing)]


def test_every_public_function_documents_its_arguments_and_its_result():
    for function in public_functions():
        documented = re.findall(r"^ {4}\**(\w+):", inspect.getdoc(function), re.MULTILINE)
        assert not set(inspect.signature(function).parameters) - set(documented), function.__name__
        assert "Returns:" in function.__doc__, function.__name__
