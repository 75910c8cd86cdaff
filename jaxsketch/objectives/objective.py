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
    has_pairs,
    in_pairs,
    is_traced,
    raise_flaws,
    ravel,
    record,
    static,
    working_dtype,
)
from jaxsketch.inputs import as_scalar
from jaxsketch.linalg import Curvature
from jaxsketch.tracing import compiled, without_functions


class Term(abc.ABC):
    """One summand of an objective: a function `value(image(x))`, where `image` is linear.

    Solvers keep the image, so that a line search can update it without another product with the data.
    """

    convex: bool = True
    """Whether the solvers may take the term to be convex."""
    takes_complex = False
    """Whether the term has a meaning for complex parameters."""

    @property
    def damped(self) -> bool:
        """Whether the curvature can mislead enough to call for damping."""
        return False

    @property
    def has_linear_tails(self) -> bool:
        """Whether the term may be linear nearly everywhere, so that its Hessian is no guide far from the minimum."""
        return False

    @property
    def bounded_below(self) -> bool:
        """Whether the term is known to be bounded below."""
        return False

    @property
    def non_negative(self) -> bool:
        """Whether the term is known never to be negative."""
        return self.bounded_below

    @property
    def sums_squares(self) -> bool:
        """Whether the term is a weighted sum of the squares of a model's `residuals`."""
        return False

    def residuals(self, image: PyTree) -> Array:
        """For a term that `sums_squares`, the `(n, k)` residuals. Their Jacobian is the design of its only root."""
        raise NotImplementedError

    def changes_too_much(self, change: PyTree) -> Array | bool:
        """Whether `change`, a step's effect on the image, is large for some example, however small its loss."""
        return False

    def reweighted(self, reweighting: Array) -> Self:
        """The term with a floor on its curvature, if it has linear tails.

        The floor is the fraction `reweighting`, from 0 to 1, of the curvature of reweighted least squares.
        """
        return self

    def image(self, x: PyTree) -> PyTree:
        """The linear function of `x` that `value` and `curvature` take, such as `A x`. By default it is `x` itself."""
        return x

    def pull(self, cotangent: PyTree) -> Array:
        """The transpose of `image` applied to `cotangent`, as a flat vector."""
        return ravel(cotangent)

    @abc.abstractmethod
    def value(self, image: PyTree) -> Array:
        """The term's value, a scalar, at the parameters that have this image."""

    @abc.abstractmethod
    def curvature(self, image: PyTree) -> Curvature:
        """The Hessian with respect to the flat parameters, or an approximation such as the Gauss-Newton matrix."""

    @property
    def has_scores(self) -> bool:
        """Whether `curvature` is a likelihood's outer products of scores, which can far exceed the Hessian."""
        return False

    @property
    def has_stand_in(self) -> bool:
        """Whether no claim may rest on `curvature`."""
        return self.has_scores

    def hessian(self, image: PyTree) -> Curvature:
        """The curvature on which a claim may rest: the true Hessian if `curvature` is a stand-in, and else the same."""
        return self.curvature(image)

    @property
    def dtype(self) -> jnp.dtype | None:
        """The dtype of the term's data, or None if the term should not set the solver's dtype."""
        return None

    @property
    def has_root(self) -> bool:
        """Whether the curvature has a tall square root to sketch."""
        return False

    def is_general(self, in_a_box: bool) -> bool:
        """Whether the term is best treated as any function, with no use made of its form."""
        return False

    def parts(self, image: PyTree) -> "tuple[Term, ...]":
        """Terms whose sum has this one's gradient and curvature at `image`. Only they can be sketched or batched."""
        return (self,)

    @property
    def fixed_work(self) -> int:
        """The multiply-adds in one value that no batch makes fewer, where those are more than a pass over `x`."""
        return 0

    @property
    def shared_axes(self) -> tuple[str, ...]:
        """The axes of a `shard_map` or a `pmap` along which the term is known to be the same on every device."""
        return ()

    @property
    def num_examples(self) -> int:
        """How many examples `on_batch` can choose from, or zero if the term is always evaluated whole."""
        return 0

    def on_batch(self, size: int, turn: Array) -> "Term":
        """The term's sum over about `size` of its examples. Batches whose `turn` follows on cover them all."""
        raise NotImplementedError

    def reducible(self, image: PyTree) -> Array:
        """About how much the value would fall if the model's outputs were free, or zero if there is no root."""
        return jnp.abs(self.value(image)) if self.has_root else jnp.zeros_like(self.value(image))

    def flaws(self, image: PyTree | None) -> Flaws:
        """The checks of the values in the term's arguments. With no image, checks that need `x`'s shape are skipped."""
        return {}

    def flaws_if_not_finite(self) -> Flaws:
        """Checks of the term's arguments whose failure is a flaw only if the objective turns out not to be finite."""
        return {}

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        """The term with the user's functions traced at the `abstract` `x`, as they are called in a solve in `dtype`."""
        return self

    @property
    def reverse_only(self) -> bool:
        """Whether the term may lack forward-mode derivatives, as a function with a `custom_vjp` does."""
        return False

    def with_row_sizes(self) -> Self:
        """An equal term that stores what each step would otherwise compute again, such as the sizes of its rows."""
        return self


class KinkedTerm(Term):
    """A term that is not smooth at zero."""

    @abc.abstractmethod
    def least_subgradient(self, gradient: Array, scale: Array) -> Array:
        """The smallest subgradient at `x = 0` of `scale` times this term, plus other terms with this `gradient`."""

    @abc.abstractmethod
    def steepest(self, gradient: Array) -> Array:
        """The direction from zero in which a function with this `gradient` falls most for each unit of this term."""


@record
class Objective:
    """A weighted sum of terms, as a pytree. `objective(x)` is a scalar, `a + b` adds two, and `0.5 * a` scales one."""

    terms: tuple[Term, ...]
    scales: tuple[Any, ...]
    """The factor that multiplies each term."""
    exact: tuple[bool, ...] = static()
    """For each term, whether its curvature is never sketched."""

    # This setting makes NumPy scalars leave `scalar * objective` to `__rmul__`.
    __array_ufunc__ = None

    @classmethod
    def of(cls, term: Term) -> "Objective":
        """The objective of one term, with a scale of 1."""
        return cls((term,), (1.0,), (False,))

    @classmethod
    def checked(cls, term: Term) -> "Objective":
        """The objective of one term. Unless the term holds tracers, an error is raised if it has flaws."""
        if not is_traced(term):
            raise_flaws(_flaws_of(without_functions(term)))
        return cls.of(term)

    def __call__(self, x: PyTree) -> Array:
        return _value_at(traced_at(self, abstract(x := in_pairs(x))), x)

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, int) and other == 0:  # Python's `sum` starts from 0.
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
    """The dtype in which to solve, which follows the objective's data, or follows `x` if no term sets a dtype."""
    dtypes = [term.dtype for term in objective.terms if term.dtype is not None]
    return working_dtype(*(dtypes or [leaf.dtype for leaf in jax.tree.leaves(abstract(x))]))


def traced_at(objective: Objective, x: PyTree, dtype: DTypeLike | None = None) -> Objective:
    """The objective with the user's functions traced at the `abstract` `x`.

    Each public call must trace the functions before it looks for compiled code, which is found by their programs.
    """
    if has_pairs(x) and not all(term.takes_complex for term in objective.terms):
        raise TypeError("For complex parameters, `objective` must hold only functions, models and `penalties.ridge`.")
    return replace(objective, terms=tuple(term.traced(x, dtype) for term in objective.terms))


def term_images(objective: Objective, x: PyTree) -> tuple[PyTree, ...]:
    return tuple(term.image(x) for term in objective.terms)


def term_values(objective: Objective, images: tuple[PyTree, ...]) -> Array:
    """Each term's scaled value."""
    values = [term.value(image) for term, image in zip(objective.terms, images, strict=True)]
    return jnp.stack([jnp.asarray(scale, v.dtype) * v for scale, v in zip(objective.scales, values, strict=True)])


def total_curvature(objective: Objective, images: tuple[PyTree, ...], stand_ins: bool = True) -> Curvature:
    """The sum of the terms' scaled curvatures, with the roots of `exact` terms marked as never to be sketched.

    Without `stand_ins`, each term gives its `hessian`.
    """
    parts = []
    for term, scale, exact, image in zip(objective.terms, objective.scales, objective.exact, images, strict=True):
        part = term.curvature(image) if stand_ins else term.hessian(image)
        part = part.scaled(jnp.asarray(scale, part.diagonal.dtype))
        parts.append(part.exact() if exact else part)
    return functools.reduce(operator.add, parts)


@compiled
def _value_at(objective: Objective, x: PyTree) -> Array:
    return term_values(objective, term_images(objective, x)).sum()


@compiled
def _flaws_of(term: Term) -> Flaws:
    return dict(term.flaws(None))
