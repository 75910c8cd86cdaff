"""For each primitive: given where the examples lie in its result, where they lie in its operands.

Each rule is exact. If it finds places, then one example's part of the result needs only that example's operands.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Stop(Exception):
    """The examples cannot be told apart. The message says why."""

    @classmethod
    def at(cls, equation: Any) -> "Stop":
        return cls(f"`{equation.primitive.name}` mixes the examples, or is not known to keep them apart")


class Place(NamedTuple):
    """Where an array holds its examples: index `i` of `axis` belongs to example `i // inner % count`."""

    axis: int
    count: int  # type: ignore[assignment]
    inner: int = 1

    def on(self, axis: int) -> "Place":
        return self._replace(axis=axis)

    def of_one(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one example's part of an array of this `shape`."""
        return tuple(length // self.count if axis == self.axis else length for axis, length in enumerate(shape))

    def rows(self, array: Array) -> Array:
        """The examples' parts of `array`, stacked along a new first axis."""
        before, after = array.shape[: self.axis], array.shape[self.axis + 1 :]
        apart = jnp.moveaxis(array.reshape(*before, -1, self.count, self.inner, *after), self.axis + 1, 0)
        return apart.reshape(self.count, *self.of_one(array.shape))


Places = list[Place | None]
"""A place for each operand, or None for one that every example needs whole."""

ENTRYWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp complex conj
    convert_element_type cos cosh cospi digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor fma ge gt igamma
    igammac imag integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg
    nextafter not one_minus_square or polygamma polynomial pow real reduce_precision rem round rsqrt select_n sign sin
    sinh sinpi sqrt square stop_gradient sub tan tanh xor""".split()
)
"""The primitives that act entry by entry."""
# The primitives whose operands and results have the same axes, and that act along those which their parameters name.
_ALONG_SOME_AXES = """concatenate cumlogsumexp cummax cummin cumprod cumsum dynamic_slice dynamic_update_slice fft pad
    reduce_window_max reduce_window_min reduce_window_sum rev slice sort split tile top_k"""
_ON_MATRICES = "cholesky eigh lu qr svd triangular_solve"  # All but the last two axes are a batch's.
_REMOVING_AXES = "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum squeeze unstack"


def _others(ndim: int, *removed: Any) -> list[int]:
    """The axes up to `ndim` that are in none of the `removed` sequences."""
    return [axis for axis in range(ndim) if not any(axis in axes for axes in removed)]


def _named_axes(params: dict[str, Any]) -> list[int]:
    single = [params[name] for name in ("axis", "dimension") if name in params]
    return [*single, *params.get("axes", ()), *params.get("dimensions", ())]


def _entrywise(equation: Any, place: Place) -> Places:
    return [place if atom.aval.ndim and atom.aval.shape[place.axis] > 1 else None for atom in equation.invars]


def _along_other_axes(equation: Any, place: Place) -> Places | None:
    params, axis, shape = equation.params, place.axis, equation.outvars[0].aval.shape
    acts = axis in _named_axes(params) or axis >= len(shape) - len(params.get("fft_lengths", ()))
    acts |= "padding_config" in params and any(params["padding_config"][axis])
    acts |= "window_dimensions" in params and (params["window_dimensions"][axis] > 1 or any(params["padding"][axis]))
    keeps_length = all(atom.aval.shape[axis] == shape[axis] for atom in equation.invars if atom.aval.ndim)
    return _entrywise(equation, place) if keeps_length and not acts else None


def _on_matrices(equation: Any, place: Place) -> Places | None:
    return _entrywise(equation, place) if place.axis < equation.invars[0].aval.ndim - 2 else None


def _removing_axes(equation: Any, place: Place) -> Places:
    return [place.on(_others(equation.invars[0].aval.ndim, _named_axes(equation.params))[place.axis])]


def _stack(equation: Any, place: Place) -> Places | None:
    new = equation.params["axis"]
    return None if place.axis == new else [place.on(place.axis - (place.axis > new))] * len(equation.invars)


def _iota(equation: Any, place: Place) -> Places | None:
    return None if place.axis == equation.params["dimension"] else []


def _broadcast(equation: Any, place: Place) -> Places:
    axes, shape = equation.params["broadcast_dimensions"], equation.invars[0].aval.shape
    return [place.on(own) if place.axis in axes and shape[own := axes.index(place.axis)] > 1 else None]


def _transpose(equation: Any, place: Place) -> Places:
    return [place.on(equation.params["permutation"][place.axis])]


def _reshape(equation: Any, place: Place) -> Places | None:
    shape, stride = (
        equation.invars[0].aval.shape,
        place.inner * math.prod(equation.params["new_sizes"][place.axis + 1 :]),
    )
    for axis in reversed(equation.params["dimensions"] or range(len(shape))):
        if shape[axis] % (stride * place.count) == 0:
            return [Place(axis, place.count, stride)]
        if stride % shape[axis]:
            break
        stride //= shape[axis]
    return None


def _dot(equation: Any, place: Place) -> Places:
    (summed, batch), (left, right) = equation.params["dimension_numbers"], equation.invars
    sources: list[tuple[Any, Any]] = list(zip(*batch, strict=True))
    sources += [(axis, None) for axis in _others(left.aval.ndim, summed[0], batch[0])]
    sources += [(None, axis) for axis in _others(right.aval.ndim, summed[1], batch[1])]
    return [None if axis is None else place.on(axis) for axis in sources[place.axis]]


def _convolution(equation: Any, place: Place) -> Places | None:
    numbers = equation.params["dimension_numbers"]
    is_batch = place.axis == numbers.out_spec[0] and equation.params["batch_group_count"] == 1
    return [place.on(numbers.lhs_spec[0]), None] if is_batch else None


def _gather(equation: Any, place: Place) -> Places | None:
    numbers, operand, result = equation.params["dimension_numbers"], equation.invars[0].aval, equation.outvars[0].aval
    if place.axis in numbers.offset_dims:
        sliced = _others(operand.ndim, numbers.collapsed_slice_dims, numbers.operand_batching_dims)
        axis = sliced[numbers.offset_dims.index(place.axis)]
        is_whole = operand.shape[axis] == result.shape[place.axis] and axis not in numbers.start_index_map
        return [place.on(axis), None] if is_whole else None
    axis = _others(result.ndim, numbers.offset_dims).index(place.axis)
    partners = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    return [place.on(partners[axis]) if axis in partners else None, place.on(axis)]


def _scatter(equation: Any, place: Place) -> Places | None:
    numbers, (operand, _, updates) = equation.params["dimension_numbers"], (atom.aval for atom in equation.invars)
    if place.axis in numbers.operand_batching_dims:
        axis = numbers.scatter_indices_batching_dims[numbers.operand_batching_dims.index(place.axis)]
        return [place, place.on(axis), place.on(_others(updates.ndim, numbers.update_window_dims)[axis])]
    windows = _others(operand.ndim, numbers.inserted_window_dims, numbers.operand_batching_dims)
    if place.axis not in windows or place.axis in numbers.scatter_dims_to_operand_dims:
        return None
    axis = numbers.update_window_dims[windows.index(place.axis)]
    return [place, None, place.on(axis)] if updates.shape[axis] == operand.shape[place.axis] else None


_RULES: dict[str, Callable[[Any, Place], Places | None]] = {
    **dict.fromkeys(ENTRYWISE, _entrywise),
    **dict.fromkeys(_ALONG_SOME_AXES.split(), _along_other_axes),
    **dict.fromkeys(_ON_MATRICES.split(), _on_matrices),
    **dict.fromkeys(_REMOVING_AXES.split(), _removing_axes),
    **dict.fromkeys(("scatter", "scatter-add"), _scatter),
    "broadcast_in_dim": _broadcast,
    "conv_general_dilated": _convolution,
    "dot_general": _dot,
    "gather": _gather,
    "iota": _iota,
    "reshape": _reshape,
    "stack": _stack,
    "transpose": _transpose,
}


def for_one_example(equation: Any, place: Place) -> tuple[Places, dict[str, Any]]:
    """The operands' places, given the results'; and the parameters with which the equation runs on one example."""
    rule = _RULES.get(equation.primitive.name)
    if rule is None or (places := rule(equation, place)) is None:
        raise Stop.at(equation)
    params = dict(equation.params)
    params |= {name: place.of_one(params[name]) for name in ("shape", "new_sizes") if name in params}
    if places and (first := places[0]):
        params |= {name: first.of_one(params[name]) for name in ("limit_indices", "slice_sizes") if name in params}
        if "slice_sizes" in params:  # A gather's slices have length 1 along a batch's axis.
            params["slice_sizes"] = tuple(max(length, 1) for length in params["slice_sizes"])
    return places, params
