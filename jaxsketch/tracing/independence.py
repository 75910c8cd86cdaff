"""Read whether a batched model's examples are independent, so that a sketch may run them one at a time."""

from typing import Any

from jaxsketch.base import is_float
from jaxsketch.tracing.computation import Computation
from jaxsketch.tracing.equations import all_equations, programs_in

PROBING_BATCH = 13
"""A batch size that few of a model's own sizes are multiples of, so that the batch's axis can be told by its length."""


def mixes_examples(computation: Computation) -> bool:
    """Whether some operation, in a program traced for `PROBING_BATCH` examples, may carry one example into another."""
    return any(_mixes(equation) for equation, _ in all_equations(computation.jaxpr))


def _batch_axes(atom: Any) -> set[int]:
    return {axis for axis, length in enumerate(getattr(atom.aval, "shape", ())) if length % PROBING_BATCH == 0}


def _mixes(equation: Any) -> bool:
    """Whether the equation loops or runs along the batch's axis, removes it, or draws random bits for it."""
    name, params = equation.primitive.name, equation.params
    if programs_in(equation):
        return params.get("length", 1) % PROBING_BATCH == 0
    before, after = (max(map(len, map(_batch_axes, atoms)), default=0) for atoms in (equation.invars, equation.outvars))
    if name == "random_bits" or not before:
        return name == "random_bits" and after > 0
    axes = _batch_axes(equation.invars[0])
    if name == "conv_general_dilated":
        return not axes <= set(params["dimension_numbers"].lhs_spec[:2])
    if name == "fft":
        return equation.invars[0].aval.ndim - 1 in axes
    along = {params.get("axis"), params.get("dimension"), *params.get("dimensions", ())}
    is_ordered = name.startswith("cum") or name in ("sort", "rev")
    return (is_ordered and bool(axes & along)) or (before > after and any(is_float(v.aval) for v in equation.outvars))
