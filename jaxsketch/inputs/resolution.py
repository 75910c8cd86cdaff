"""Columns whose values lie so far from zero that float32 rounds away their differences, as timestamps do."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from jaxsketch.base import Flaws, is_traced, working_dtype
from jaxsketch.inputs.entries import Entries, as_entries
from jaxsketch.inputs.frames import as_numbers, is_frame

_SAMPLED_ROWS = 64  # Enough to find a column's middle and spread to within a small factor.
_FAR = 256  # A column this many spreads from zero is centred before it is rounded. A nearer one keeps enough digits.
_MOST_ROUNDING = 0.01  # The fraction of its spread by which rounding may move a column. More would bias a fit.
_EPSILON = float(np.finfo(np.float32).eps)


class _Survey(NamedTuple):
    """What a sample of rows shows of each column."""

    middle: Any
    spread: Any
    """A typical distance from the middle, or zero for a column that is constant but for its own rounding."""
    rounding: Any
    """The most by which float32 moves an entry near the middle."""


def _as_table(value: Any, name: str) -> Any:
    """`value` as an array or as `Entries`, with all its digits; or None if no digit will be lost to float32."""
    if isinstance(value, jax.Array):
        return value if value.dtype == jnp.int32 and not jax.config.jax_enable_x64 else None  # type: ignore[attr-defined]
    if is_traced(value) or hasattr(type(value), "nse"):
        return None
    table = as_numbers(value, name) if is_frame(value) else as_entries(value)
    table = table if isinstance(table, Entries) else np.asarray(table)
    is_numeric = table.dtype.kind in "iuf" and table.dtype.itemsize >= 4 and len(table.shape) and all(table.shape)
    return table if is_numeric and working_dtype(canonicalize_dtype(table.dtype.newbyteorder("="))) == "f4" else None


def _survey(table: Any) -> _Survey:
    # Steps of the golden ratio fall in with no period that the rows may have.
    rows = np.unique((np.arange(_SAMPLED_ROWS) * (math.sqrt(5) - 1) / 2 % 1 * table.shape[0]).astype(int))
    sample = table.dense(rows, np.arange(table.shape[1])) if isinstance(table, Entries) else table[rows]
    xp, sample = (
        (jnp, sample) if isinstance(sample, jax.Array) else (np, np.nan_to_num(sample.astype(float), False, 0, 0, 0))
    )
    sample = sample.reshape(len(rows), -1)
    middle = xp.sort(sample, axis=0)[len(rows) // 2]
    distances = xp.sort(abs(sample - middle[None, :]), axis=0).astype(float)
    spread = xp.where(distances[len(rows) // 2] > 0, distances[len(rows) // 2], distances[-1])
    size = abs(middle).astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        is_rounded = (sample.astype("f4").astype(sample.dtype) != sample).any(0)
    return _Survey(
        middle, xp.where(spread > _EPSILON**2 * size, spread, 0.0), xp.where(is_rounded, size * _EPSILON / 2, 0.0)
    )


def origin_of(value: Any, name: str) -> Any:
    """A float32 row to subtract from a table before it is rounded, or None if no column lies far from zero."""
    if (table := _as_table(value, name)) is None or len(table.shape) != 2:
        return None
    middle, spread, _ = _survey(table)
    is_far = (abs(middle).astype(float) > _FAR * spread) & (spread > 0)
    return middle.astype("f4") * is_far.astype("f4") if is_traced(is_far) or is_far.any() else None


def less_origin(value: Any, origin: Any, name: str) -> Any:
    """The table with `origin` subtracted from each row, in the table's own precision."""
    table = value.todense() if hasattr(type(value), "nse") else as_entries(value)
    table = as_numbers(table, name) if is_frame(table) else table
    if (
        origin is None
        or (shape := getattr(table, "shape", None) or np.shape(table))[1:] != origin.shape
        or not shape[0]
    ):
        return value
    if isinstance(table, Entries):
        return table.less(np.asarray(origin, float))
    if isinstance(table, jax.Array) or is_traced((table, origin)):
        table = jnp.asarray(table)
        table = table if table.dtype == jnp.int32 else table.astype(working_dtype(table.dtype))
        return table - jnp.asarray(origin).astype(table.dtype)[None, :]
    table = np.asarray(table)
    return table - np.asarray(origin, "f4" if table.dtype == "f4" else float)


def rounding_flaws(value: Any, name: str, *, keeps_points_apart: bool = False) -> Flaws:
    """The flaw that float32 rounds away the differences within a column of `value`.

    With `keeps_points_apart`, rounding must also stay below the points' spacing, as long as that takes no more than
    half of float32's digits: a curve may vary from one point to the next.
    """
    if (table := _as_table(value, name)) is None:
        return {}
    _, spread, rounding = _survey(table)
    allowed = (
        min(_MOST_ROUNDING, max(1 / table.shape[0], math.sqrt(_EPSILON))) if keeps_points_apart else _MOST_ROUNDING
    )
    is_lost = (rounding > allowed * spread) & (spread > 0)
    place = f" in column {is_lost.argmax()}" if len(is_lost) > 1 and not is_traced(is_lost) else ""
    message = f"`{name}` has values{place} so far from zero that rounding them to float32 loses their differences."
    return {f"{message} Subtract a typical value from them, or turn on `jax_enable_x64`.": is_lost.any()}
