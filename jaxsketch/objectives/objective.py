"""An objective: a weighted sum of terms, each of which knows its value and its curvature."""

import abc
import functools
import operator
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    PyTree,
    abstract,
    as_scalar,
    compiled,
    is_traced,
    raise_flaws,
    ravel,
    record,
    static,
    without_functions,
    working_dtype,
)
from jaxsketch.linalg import Curvature


class Term(abc.ABC):
    """A function `value(image(x))` with a linear `image`. Solvers keep the image and update it along lines."""

    convex: bool = True

    @property
    def damped(self) -> bool:
        """Whether the curvature can mislead enough to call for damping."""
        return False

    @property
    def has_linear_tails(self) -> bool:
        """Whether the term may be linear nearly everywhere, so that its Hessian is no guide far from the end."""
        return False

    @property
    def bounded_below(self) -> bool:
        """Whether the term is known to be bounded below."""
        return False

    @property
    def non_negative(self) -> bool:
        return self.bounded_below

    @property
    def sums_squares(self) -> bool:
        """Whether the term is a weighted sum of the squares of a model's `residuals`."""
        return False

    def residuals(self, image: PyTree) -> Array:
        """If the term `sums_squares`, the `(n, k)` residuals whose Jacobian is its curvature's one root."""
        raise NotImplementedError

    def unsettled(self, change: PyTree) -> Array | bool:
        """Whether this change in the image is large for some example, however little that one counts in the sum."""
        return False

    def reweighted(self, reweighting: Array) -> Self:
        """With linear tails, the term with this share, from 0 to 1, of a curvature that never vanishes."""
        return self

    def image(self, x: PyTree) -> PyTree:
        return x

    def pull(self, cotangent: PyTree) -> Array:
        """The transpose of `image`, as a flat vector."""
        return ravel(cotangent)

    @abc.abstractmethod
    def value(self, image: PyTree) -> Array: ...

    @abc.abstractmethod
    def curvature(self, image: PyTree) -> Curvature:
        """The Hessian with respect to the flat parameters."""

    @property
    def dtype(self) -> jnp.dtype | None:
        """The dtype of the term's data, if that should set the solver's."""
        return None

    @property
    def has_root(self) -> bool:
        """Whether the curvature has a tall square root to sketch."""
        return False

    def flaws(self, image: PyTree | None) -> Flaws:
        """Bad values in the term's arguments. Without an image, those that do not depend on `x`'s shape."""
        return {}

    def suspects(self) -> Flaws:
        """Values in the term's arguments that are flaws only if the objective turns out not to be finite."""
        return {}

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        """With its functions traced at the `abstract` `x`, as they will be called once the term is cast to `dtype`."""
        return self

    @property
    def reverse_only(self) -> bool:
        """Whether it may lack forward derivatives."""
        return False

    def measured(self) -> Self:
        """The same term, holding what every sketch of it would otherwise compute again."""
        return self


class KinkedTerm(Term):
    """A term that is not smooth at zero."""

    @abc.abstractmethod
    def least_subgradient(self, gradient: Array, scale: Array) -> Array:
        """The subgradient at zero, of `scale` times this term and others with this `gradient`, that is least."""

    @abc.abstractmethod
    def steepest(self, gradient: Array) -> Array:
        """The direction along which `gradient` gains most for what this term charges."""


@record
class Objective:
    """A callable pytree. `objective(x)` is a scalar, `a + b` adds two, and `0.5 * a` scales one."""

    terms: tuple[Term, ...]
    scales: tuple[Any, ...]
    exact: tuple[bool, ...] = static()

    # NumPy scalars then leave `scalar * objective` to `__rmul__`.
    __array_ufunc__ = None

    @classmethod
    def of(cls, term: Term) -> "Objective":
        return cls((term,), (1.0,), (False,))

    @classmethod
    def checked(cls, term: Term) -> "Objective":
        if not is_traced(term):
            raise_flaws(_flaws_of(without_functions(term)))
        return cls.of(term)

    def __call__(self, x: PyTree) -> Array:
        return _value_at(traced_at(self, abstract(x)), x)

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        if not isinstance(other, Objective):
            raise TypeError(f"Only objectives add, got {type(other).__name__}. Wrap a function in `js.smooth`.")
        return Objective(self.terms + other.terms, self.scales + other.scales, self.exact + other.exact)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Objective":
        if not isinstance(factor, int | float):
            factor = as_scalar(factor, "factor")
        if not is_traced(factor) and not 0 <= float(factor) < float("inf"):
            raise ValueError(f"An objective's `factor` must be finite and not negative, got {factor}.")
        return replace(self, scales=tuple(scale * factor for scale in self.scales))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Objective":
        return self * (1 / divisor)


def solver_dtype(objective: Objective, x: PyTree) -> jnp.dtype:
    """That of the data, or failing that of `x`."""
    dtypes = [term.dtype for term in objective.terms if term.dtype is not None]
    return working_dtype(*(dtypes or [leaf.dtype for leaf in jax.tree.leaves(abstract(x))]))


def traced_at(objective: Objective, x: PyTree, dtype: DTypeLike | None = None) -> Objective:
    """With its functions traced at the `abstract` `x`, as each public call must before it looks for compiled code."""
    return replace(objective, terms=tuple(term.traced(x, dtype) for term in objective.terms))


def term_images(objective: Objective, x: PyTree) -> tuple[PyTree, ...]:
    return tuple(term.image(x) for term in objective.terms)


def term_values(objective: Objective, images: tuple[PyTree, ...]) -> Array:
    """Each term's scaled value."""
    values = [term.value(image) for term, image in zip(objective.terms, images, strict=True)]
    return jnp.stack([jnp.asarray(scale, v.dtype) * v for scale, v in zip(objective.scales, values, strict=True)])


def total_curvature(objective: Objective, images: tuple[PyTree, ...]) -> Curvature:
    parts = []
    for term, scale, exact, image in zip(objective.terms, objective.scales, objective.exact, images, strict=True):
        part = term.curvature(image)
        part = part.scaled(jnp.asarray(scale, part.diagonal.dtype))
        parts.append(part.exact() if exact else part)
    return functools.reduce(operator.add, parts)


@compiled
def _value_at(objective: Objective, x: PyTree) -> Array:
    return term_values(objective, term_images(objective, x)).sum()


@compiled
def _flaws_of(term: Term) -> Flaws:
    return dict(term.flaws(None))
