"""Attach derivatives to a result."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsketch.base.trees import PyTree

T = TypeVar("T")


def of_perturbed(
    function: Callable[..., T], arguments: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Callable[[dict[int, Array]], T], dict[int, Array], dict[int, Array]]:
    """`function` of only the leaves whose tangents are not symbolic zeros, with those leaves and their tangents."""
    leaves, structure = jax.tree.flatten(arguments)
    perturbed = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

    def restricted(values: dict[int, Array]) -> T:
        return function(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return restricted, {i: leaves[i] for i in perturbed}, perturbed


def with_lazy_derivative(differentiable: Callable[..., T], result: T, *arguments: PyTree) -> T:
    """`result`, with the derivatives of `differentiable(*arguments)`, whose value it must equal.

    `differentiable` is traced only if a derivative is asked for. `result` must have been computed from every argument
    that `differentiable` reads, or `vmap` would batch the two differently.
    """

    def derivative(primals: tuple[T, PyTree], tangents: tuple[T, PyTree]) -> tuple[T, T]:
        function, values, changes = of_perturbed(differentiable, primals[1], tangents[1])
        with jax.default_matmul_precision("highest"):
            return jax.jvp(function, (values,), (changes,))

    attach = jax.custom_jvp(lambda result, _: result)
    attach.defjvp(derivative, symbolic_zeros=True)
    return attach(result, arguments)


def at_full_precision(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, with full matmul precision both in the value and in derivatives that are traced later."""
    with jax.default_matmul_precision("highest"):
        return with_lazy_derivative(function, function(*lax.stop_gradient(arguments)), *arguments)


@jax.custom_jvp
def with_derivative_of(expression: T, value: T) -> T:
    """`value`, which equals `expression` but is cheaper or more accurate, with `expression`'s derivatives."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[T, T], tangents: tuple[T, T]) -> tuple[T, T]:
    return with_derivative_of(*primals), tangents[0]
