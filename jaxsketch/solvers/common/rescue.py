"""How a public solve runs: the lean method, then the careful one if it is needed, then the report of any failure."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxsketch.base import Flaws, finite, is_traced, raise_flaws, warn
from jaxsketch.solvers.common.derivatives import without_derivatives_of_failures
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import ConvergenceWarning, Solution, with_stall_advice
from jaxsketch.tracing import compiled, is_outermost

T = TypeVar("T")

_RESCUE_ADVICE = "If the problem is singular, degenerate or badly scaled, drop `rescue=False`."


class Report(NamedTuple):
    """What a compiled solve tells its caller, beside the solution."""

    flaws: Flaws
    needs_rescue: Array | bool = False
    """Whether a lean method has proved nothing where a careful one might."""


def solver(solve: Callable[..., tuple[T, Report]]) -> Callable[..., tuple[T, Report]]:
    """Compile `solve`, whose first argument is its `Settings`, so that the careful method is compiled only if need be.

    A traced call cannot know whether it will need the careful method, so it compiles both methods. An eager call runs a
    program with the lean method alone, and compiles the careful method only if the lean one proves nothing.
    """
    jitted = compiled(solve, around=without_derivatives_of_failures)

    def program(*arguments: Any, **static: Any) -> tuple[T, Report]:
        with jax.debug_nans(False):  # The history is padded with NaN, and a real NaN shows in the status.
            return jitted(*arguments, **static)

    @functools.wraps(solve)
    def call(settings: Settings, *arguments: Any, **static: Any) -> tuple[T, Report]:
        if not settings.rescue:
            result, report = program(settings, *arguments, **static)
            return jax.tree.map(_with_advice, result, is_leaf=lambda node: isinstance(node, Solution)), report
        if not is_outermost():
            return program(settings, *arguments, **static)
        result, report = program(replace(settings, rescue=False), *arguments, **static)
        if not jax.device_get(report.needs_rescue):
            return result, report
        return program(replace(settings, lean_failed=True), *arguments, **static)

    return call


def _with_advice(node: Any) -> Any:
    return with_stall_advice(node, _RESCUE_ADVICE) if isinstance(node, Solution) else node


def raise_or_warn(solution: Solution, report: Report, **data: Any) -> Solution:
    """Return `solution`, but outside `jit` first turn a failure into an error for bad input, or else into a warning.

    `data` names the input arrays to search for values that are not finite. They are searched only after a failure.
    """
    if is_traced(solution.status) or not jax.device_get(solution.status).any():  # Only `CONVERGED` is zero.
        return solution
    raise_flaws(finite(**data))
    raise_flaws(report.flaws)
    warn(solution.message, ConvergenceWarning)
    return solution
