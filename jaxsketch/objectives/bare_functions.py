"""A bare function (a plain callable) as the terms that a user could have written for it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, abstract, divide, is_traced, ravel, record, safe_sqrt, static
from jaxsketch.linalg import Curvature, Operator, Weighting
from jaxsketch.objectives.data_terms import Examples
from jaxsketch.objectives.function_terms import Smooth, hessian_of
from jaxsketch.objectives.losses import Squared, UserLoss
from jaxsketch.objectives.model_terms import MOST_DENSE_OUTPUTS, ModelLoss
from jaxsketch.objectives.objective import Term
from jaxsketch.tracing import Computation, Dependence, Form, Reading, Sum, Traced, outside_meshes

FEW_PARAMETERS = 64
"""Up to this many parameters an exact matrix is cheap, and converges in far fewer steps than a sketch."""


@record
class _Head(UserLoss):
    """The loss of one example's outputs, as it was read. Its `function` gives the loss and a cross-entropy's odds."""

    form: Form = static(default=Form.COUPLED)

    @property
    def has_linear_tails(self) -> bool:  # type: ignore[override]
        return self.form != Form.SOFTMAX

    def __call__(self, prediction: Array, target: PyTree) -> Array:
        return self.function(prediction, target)[0].astype(prediction.dtype)

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        slope, hessian = self.derivatives(prediction, target)
        if self.form == Form.SOFTMAX:
            found = _softmax_root(self.function(prediction, target)[1].astype(slope.dtype), slope, hessian)
        elif self.form == Form.ENTRYWISE:
            found = Weighting(safe_sqrt(hessian(jnp.ones_like(slope))))
        else:
            found = super().root(prediction, target)
        # An example that the loss ignores may be NaN.
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0.0, leaf), found)


def _softmax_root(odds: Array, slope: Array, hessian: Operator) -> Weighting:
    """For each row of `odds`, the root of `w (diag p − ppᵀ)`, where `w` gives the head's own curvature along its slope.

    A mixture's `w` is negative. It gets `|w| diag p`, as it would if its components were known.
    """
    chances, slope = odds / odds.sum(1, keepdims=True), slope.reshape(odds.shape)
    probe = divide(slope, jnp.abs(slope).max(1, keepdims=True), jnp.arange(odds.shape[1], dtype=odds.dtype)[None, :])
    probe -= jnp.sum(chances * probe, 1, keepdims=True)
    along = jnp.sum(probe * hessian(probe.ravel()).reshape(odds.shape), 1, keepdims=True)
    weight = divide(along, jnp.sum(chances * probe**2, 1, keepdims=True))
    center = jnp.where(weight > 0, chances, 0.0).ravel()
    return Weighting(safe_sqrt(jnp.abs(weight) * chances).ravel(), center, positions=len(odds))


@record
class _Separable(Smooth):
    """A function in which no two parameters meet, so that its Hessian's product with ones is its diagonal."""

    def curvature(self, image: PyTree) -> Curvature:
        return Curvature(jnp.maximum(super().curvature(image).times(jnp.ones_like(ravel(image))), 0.0))


def _as_term(found: Sum, form: Form, reweighting: Array | None) -> ModelLoss:
    if found.head is None:
        examples = Examples(Squared(), jnp.zeros_like(found.targets), 2 * found.targets, has_safe_targets=True)
    else:
        head = _Head(found.head, found.model.computation.results.shape[1] > MOST_DENSE_OUTPUTS, form)
        examples = Examples(head, found.targets, reweighting=reweighting if head.has_linear_tails else None)
    return ModelLoss(
        found.model, found.inputs, examples, found.shards, batched=True, for_one=found.for_one, has_safe_inputs=True
    )


def _parts(
    reading: Reading, constants: Sequence[Any], params: PyTree, reweighting: Array | None = None
) -> tuple[Term, ...]:
    sums, penalty, remainder = reading.parts(constants, params)
    terms = [_as_term(found, finding.form, reweighting) for found, finding in zip(sums, reading.findings, strict=True)]
    return (*terms, *([_Separable(penalty)] if penalty else []), *([Smooth(remainder)] if remainder else []))


@functools.lru_cache(maxsize=64)
def _reading_of(computation: Computation, shapes: tuple[Any, ...], twos: frozenset[int]) -> Reading | str:
    """The `Reading` for these arguments, once its sums have shown that they can be traced; or else the error."""

    def use(*arguments: Array) -> Any:
        parts = _parts(reading, arguments[: -len(shapes)], params := arguments[-len(shapes) :])
        return [part.curvature(params).roots for part in parts if part.has_root]

    try:
        with outside_meshes():
            reading = Reading(computation, shapes, twos)
            jax.eval_shape(use, *abstract([variable.aval for variable in computation.jaxpr.invars]))
    except Exception as error:  # A reading may fail in any way, and that must cost only time.
        return repr(error).partition("\\n")[0]
    return reading


@record
class ReadFunction(Term):
    """A user's function, with the curvature and the minibatches of the parts that were read in it.

    The value, the gradient and the Hessian on which a claim rests are the function's own.
    """

    smooth: Smooth
    shapes: tuple[jax.ShapeDtypeStruct, ...] = static()
    """Those of the parameters' arrays."""
    twos: frozenset[int] = static()
    """The positions of the function's constants that equal 2, and so may be the exponent of a square."""
    reweighting: Array | None = None

    convex, damped, has_root, has_stand_in = False, True, True, True

    @property
    def _function(self) -> Traced:
        assert isinstance(self.smooth.function, Traced)
        return self.smooth.function

    @property
    def _reading(self) -> Reading:
        reading = _reading_of(self._function.computation, self.shapes, self.twos)
        assert isinstance(reading, Reading)
        return reading

    @property
    def reverse_only(self) -> bool:
        return self.smooth.reverse_only

    @property
    def has_linear_tails(self) -> bool:
        return any(found.form in (Form.ENTRYWISE, Form.COUPLED) for found in self._reading.findings)

    @property
    def sums_squares(self) -> bool:
        reading = self._reading
        return _has_only_squares(reading) and not reading.has_penalty

    @property
    def fixed_work(self) -> int:
        return self.smooth.fixed_work

    @property
    def shared_axes(self) -> tuple[str, ...]:
        return self.smooth.shared_axes

    def is_general(self, in_a_box: bool) -> bool:
        return in_a_box

    def reweighted(self, reweighting: Array) -> Self:
        return replace(self, reweighting=reweighting)

    def value(self, image: PyTree) -> Array:
        return self.smooth.value(image)

    def parts(self, image: PyTree) -> tuple[Term, ...]:
        return _parts(self._reading, self._function.constants, image, self.reweighting)

    def reducible(self, image: PyTree) -> Array:
        return jnp.array([part.reducible(image) for part in self.parts(image)]).sum()

    def curvature(self, image: PyTree) -> Curvature:
        first, *rest = (part.curvature(image) for part in self.parts(image))
        return sum(rest, first)

    def hessian(self, image: PyTree) -> Curvature:
        return hessian_of(self.value, image, self.reverse_only)


def _has_only_squares(reading: Reading) -> bool:
    return not reading.has_remainder and all(found.form == Form.SQUARES for found in reading.findings)


def _key(term: Smooth, params: PyTree) -> tuple[Computation, tuple[Any, ...], frozenset[int]] | None:
    """The arguments of `_reading_of`, or None for a term that is not to be read."""
    function = term.function
    assert isinstance(function, Traced)
    is_scalar = getattr(function.computation.results, "shape", None) == ()
    if term.root is not None or not is_scalar:
        return None
    on_host = ((i, c) for i, c in enumerate(function.constants) if not is_traced(c) and not isinstance(c, jax.Array))
    twos = frozenset(i for i, c in on_host if function.computation.has_powers and not jnp.ndim(c) and c == 2)
    return function.computation, tuple(jax.tree.leaves(params)), twos


def read(term: Smooth, params: PyTree, needs_root: bool = False) -> Term:
    """The term with which to minimize a traced bare function of the `abstract` `params`.

    A model of many parameters gets the curvature of its parts, if its examples can be run alone or if it is a network's
    sum of squares. Any other function keeps its own Hessian, unless the caller `needs_root` and a sum is found.
    """
    key = _key(term, params) if needs_root or Layout.of(params).size > FEW_PARAMETERS else None
    if key is None or isinstance(reading := _reading_of(*key), str):
        return term
    curved = [found for found in reading.findings if found.dependence >= Dependence.CURVED]
    has_layers = any(found.dependence == Dependence.LAYERED for found in curved)
    is_model = any(not found.stopped for found in curved) or (has_layers and _has_only_squares(reading))
    if is_model or (needs_root and reading.findings):
        return ReadFunction(term, *key[1:])
    return replace(term, convex=not has_layers)


def finding(term: Term, params: PyTree) -> str | None:
    """For a bare function, a sentence on what is found in it."""
    if not (key := isinstance(smooth := getattr(term, "smooth", term), Smooth) and _key(smooth, params)):
        return None
    if isinstance(reading := _reading_of(*key), str):
        return f"A bare function could not be read: {reading}."
    parts = [
        f"{found.form.value} over {found.count} examples"
        if found.stopped is None
        else f"{found.form.value} over rows that run only together, since {found.stopped}"
        for found in reading.findings
    ]
    parts += ["a function of each parameter alone"] * reading.has_penalty + ["a remainder"] * reading.has_remainder
    use = "Those parts give its curvature." if isinstance(term, ReadFunction) else "It keeps its own Hessian."
    return f"A bare function adds up {'; and '.join(parts) or 'nothing'}. {use}"
