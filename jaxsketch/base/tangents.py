"""Attach derivatives to a result."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxsketch.base.trees import PyTree

T = TypeVar("T")


def with_lazy_derivative(differentiable: Callable[..., T], result: T, *arguments: PyTree) -> T:
    """`result`, with the derivatives of `differentiable(*arguments)`, whose value it must equal.

    `differentiable` is traced only if a derivative is asked for.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def derivative(primals: tuple[T, list[Array]], tangents: tuple[T, list[Any]]) -> tuple[T, T]:
        perturbed = {i: t for i, t in enumerate(tangents[1]) if not isinstance(t, jax.custom_derivatives.SymbolicZero)}

        def of_perturbed(values: dict[int, Array]) -> T:
            return differentiable(*jax.tree.unflatten(structure, [values.get(i, p) for i, p in enumerate(primals[1])]))

        with jax.default_matmul_precision("highest"):
            return jax.jvp(of_perturbed, ({i: primals[1][i] for i in perturbed},), (perturbed,))

    attach = jax.custom_jvp(lambda result, _: result)
    attach.defjvp(derivative, symbolic_zeros=True)
    return attach(result, leaves)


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
