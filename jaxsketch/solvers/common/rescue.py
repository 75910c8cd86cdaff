"""A public solve: the lean program first, the careful one if it is needed, and the report of a failure."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxsketch.base import Flaws, compiled, finite, is_outermost, is_traced, raise_flaws, warn
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import ConvergenceWarning, Solution, with_stall_advice

T = TypeVar("T")

_DROP_THE_KEYWORD = "If the problem is singular, degenerate or badly scaled, drop `rescue=False`."


class Report(NamedTuple):
    """What a compiled solve tells its caller, beside the solution."""

    flaws: Flaws
    needs_rescue: Array | bool = False
    """Whether a lean method has proved nothing where a careful one might."""


def solver(solve: Callable[..., tuple[T, Report]]) -> Callable[..., tuple[T, Report]]:
    """`compiled(solve)`, for a function whose first argument is its `Settings`.

    A traced call cannot know whether it will need the careful method, so it compiles that in. An eager call can: it
    runs a program with the lean method alone, and compiles a second one only if that proves nothing.
    """
    program = compiled(solve)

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
    return with_stall_advice(node, _DROP_THE_KEYWORD) if isinstance(node, Solution) else node


def conclude(solution: Solution, report: Report, **data: Any) -> Solution:
    """Outside `jit`, turn a failure into an error or a warning. Only then is `data` searched for NaN."""
    if is_traced(solution.status) or not jax.device_get(solution.status).any():  # Only `CONVERGED` is zero.
        return solution
    raise_flaws(finite(**data))
    raise_flaws(report.flaws)
    warn(solution.message, ConvergenceWarning)
    return solution
