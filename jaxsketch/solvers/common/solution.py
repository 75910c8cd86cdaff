"""What a solver returns."""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, is_traced, record, static
from jaxsketch.solvers.common.method import Method


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.message` says what to do about it."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    INFEASIBLE = 5
    UNBOUNDED = 6


class ConvergenceWarning(UserWarning):
    """A solve outside `jit` and `vmap` ended without converging."""


_MESSAGES = {
    Status.CONVERGED: "The gap is within the tolerance.",
    Status.MAX_STEPS: "The steps ran out. Raise `max_steps`; if you named a sketch, it may be too small.",
    Status.STALLED: (
        "No step makes progress, so this is the best point found. `tol` may be below what the dtype can reach: "
        "raise it, or use float64. If you named a sketch, it may be too small."
    ),
    Status.NON_FINITE: (
        "The objective or its derivatives are NaN or infinite. Check the data, and start inside the domain."
    ),
    Status.INVALID_INPUT: "An argument holds a bad value. Make the same call outside `jit` to learn which.",
    Status.INFEASIBLE: "No point satisfies the constraints.",
    Status.UNBOUNDED: (
        "There is no finite minimizer. Add a constraint or a penalty. If this is a classifier, "
        "the classes are separable: use `l2` or `penalties.ridge`."
    ),
}


class History(NamedTuple):
    """The solve after each step, padded with NaN. `x` is None unless `record_iterates=True`.

    Each `gap` is an estimate, where `Solution.gap` is a bound, so the last one may be the lower of the two.
    """

    value: Array
    gap: Array
    step_size: Array
    x: PyTree = None

    @classmethod
    def empty(cls, length: int, x: Array, record_iterates: bool) -> "History":
        """A history with room for `length` steps from the flat `x`, and none taken."""
        return Log.empty(length, x, record_iterates).history()


class Log(NamedTuple):
    """A `History` while a loop writes it. Row `k` is for the point after `k` steps."""

    numbers: Array
    """The value, the gap and the step size, as three columns."""
    x: Array | None
    """The flat iterates, or None if they are not recorded."""

    @classmethod
    def empty(cls, steps: int, x: Array, record_iterates: bool) -> "Log":
        rows = max(steps, 1) + 1
        return cls(
            jnp.full((rows, 3), jnp.nan, x.dtype),
            jnp.full((rows, x.size), jnp.nan, x.dtype) if record_iterates else None,
        )

    def recorded(self, count: Array, value: Array, gap: Array, step_size: Array, x: Array) -> "Log":
        """The log with row `count` overwritten."""
        entry = Log(jnp.stack([value, gap, step_size]), None if self.x is None else x)
        return jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, count, 0), self, entry)

    def history(self) -> History:
        """The log without row 0, which is for the start and for entries that a loop wants to discard."""
        value, gap, step_size = self.numbers[1:].T
        return History(value, gap, step_size, None if self.x is None else self.x[1:])


@record
class Solution:
    """The result of a solve, and a pytree. `x`, `value` and `dual` are differentiable.

    Attributes:
        x: The minimizer, or after a failure the best finite point.
        value: The objective at `x`.
        gap: A measure of `value` less the minimum: a duality gap, or half the squared Newton decrement.
        status: A `Status`, as an integer array.
        num_steps: The Newton steps taken.
        history: `value`, `gap`, `step_size` and, on request, `x` after each step, padded with NaN.
        dual: The constraints' multipliers, or None.
        path: With `record_path=True`, the barrier method's centres, padded with NaN.
        method: What ran: the recipe, the sketch and its rows.
    """

    x: PyTree
    value: Array
    gap: Array
    status: Array
    num_steps: Array
    history: History
    dual: Any = None
    path: PyTree = None
    _stall_advice: str = static(default="")
    method: Method | None = static(default=None)

    @property
    def converged(self) -> Array:
        """Whether `gap` is confirmed to be within the tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status in it."""
        if is_traced(self.status):
            return "The status is not known while tracing."
        statuses = sorted(map(Status, set(jnp.ravel(self.status).tolist())))
        advice = {Status.STALLED: self._stall_advice, Status.MAX_STEPS: self._stall_advice}
        return "\n".join(f"{s.name}: {_MESSAGES[s]} {advice.get(s, '')}".strip() for s in statuses)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "tolist"):
            return f"Solution(x={self.x}, status={self.status})"
        if self.status.ndim:
            return f"Solution({self.converged.sum()} of {self.status.size} converged)"
        name = Status(int(self.status)).name
        return f"Solution({name}, value={self.value:.8g}, gap={self.gap:.2g}, num_steps={self.num_steps})"


def converted(solution: Solution, convert: Callable[[PyTree], PyTree]) -> Solution:
    """The solution with `convert` applied to every point that it holds: `x`, the iterates and the path."""
    iterates, path = (None if x is None else jax.vmap(convert)(x) for x in (solution.history.x, solution.path))
    return replace(solution, x=convert(solution.x), history=solution.history._replace(x=iterates), path=path)


def with_stall_advice(solution: Solution, advice: str) -> Solution:
    """The solution with `advice` added to its `message`, for when it has stalled or run out of steps."""
    return replace(solution, _stall_advice=f"{solution._stall_advice} {advice}".strip())
