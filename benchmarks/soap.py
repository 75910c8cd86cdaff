"""SOAP (Vyas and others, arXiv 2409.11321): Adam in the eigenvectors of Shampoo's factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

LONGEST_AXIS = 512  # A longer axis keeps the identity, which at our sizes is faster to the same loss.


class Layer(NamedTuple):
    mean: jax.Array
    """Of the gradients."""
    square: jax.Array
    """Of the rotated gradients."""
    factors: tuple
    bases: tuple


def rotated(matrix, left, right):
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def scale_by_soap(b1=0.95, b2=0.95, frequency=10, eps=1e-8, longest_axis=LONGEST_AXIS):
    """The paper's Algorithm 3, with its defaults. Vectors get Adam, and a kernel is a matrix of its last axis."""

    def as_matrix(leaf):
        return leaf.reshape(-1, leaf.shape[-1] if leaf.ndim else 1)

    def blank(leaf):
        zeros = as_matrix(jnp.zeros_like(leaf))
        eyes = tuple(jnp.eye(n, dtype=leaf.dtype) if leaf.ndim > 1 and n <= longest_axis else None for n in zeros.shape)
        return Layer(zeros, zeros, jax.tree.map(jnp.zeros_like, eyes), eyes)

    def first_bases(layer):
        return layer._replace(bases=jax.tree.map(lambda factor: jnp.linalg.eigh(factor)[1][:, ::-1], layer.factors))

    def next_bases(layer):
        """One power iteration and a QR factorization, with the directions kept in order of their eigenvalues."""
        square, bases = layer.square, list(layer.bases)
        for axis, (factor, basis) in enumerate(zip(layer.factors, layer.bases, strict=True)):
            if factor is not None:
                product = factor @ basis
                order = jnp.argsort(-jnp.sum(basis * product, axis=0))
                square, bases[axis] = jnp.take(square, order, axis), jnp.linalg.qr(product[:, order])[0]
        return layer._replace(square=square, bases=tuple(bases))

    def with_factors(layer, gradient):
        pairs = zip(layer.factors, (gradient, gradient.T), strict=True)
        return layer._replace(factors=tuple(f if f is None else b2 * f + (1 - b2) * g @ g.T for f, g in pairs))

    def adam(layer, gradient, count):
        mean = b1 * layer.mean + (1 - b1) * gradient
        square = b2 * layer.square + (1 - b2) * rotated(gradient, *layer.bases) ** 2
        step = rotated(mean, *layer.bases) / (1 - b1**count) / (jnp.sqrt(square / (1 - b2**count)) + eps)
        return rotated(step, *jax.tree.map(jnp.transpose, layer.bases)), layer._replace(mean=mean, square=square)

    def update(updates, state, params=None):
        (count, layers), (leaves, tree) = state, jax.tree.flatten(updates)
        gradients = list(map(as_matrix, leaves))
        layers = list(map(with_factors, layers, gradients))
        renewals = [lambda layers, renew=renew: list(map(renew, layers)) for renew in (first_bases, next_bases)]
        branch = jnp.where(count == 0, 0, jnp.where(count % frequency == 0, 1, 2))
        layers = jax.lax.switch(branch, [*renewals, lambda layers: layers], layers)
        results = [adam(*pair, (count + 1).astype(leaves[0].dtype)) for pair in zip(layers, gradients, strict=True)]
        steps = [step.reshape(leaf.shape) for (step, _), leaf in zip(results, leaves, strict=True)]
        return jax.tree.unflatten(tree, steps), (count + 1, [layer for _, layer in results])

    return optax.GradientTransformation(lambda p: (jnp.int32(0), list(map(blank, jax.tree.leaves(p)))), update)


def soap(learning_rate, **options):
    return optax.chain(scale_by_soap(**options), optax.scale_by_learning_rate(learning_rate))
