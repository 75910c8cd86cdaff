"""The migration of pickled fits. A pickle names each class's module, so moved classes keep their old names."""

import sys

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import PyTree, record, static
from jaxsketch.inputs import frames
from jaxsketch.objectives import model_terms
from jaxsketch.problems.glm import families, path, result, specification, standard_errors
from jaxsketch.tracing import Function, functions


@record
class _WithoutIntegerWrapping:
    """A stored curve's model."""

    model: Function

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return self.model(params, example)


@record
class _OneAtATime:
    """A stored curve's batched model, which was fitted one example at a time and still predicts so."""

    model: Function
    name: str = static(default="model")

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return self.model(params, jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), example))[0]


_MOVED_MODULES = {
    "base.frames": frames,
    "base.functions": functions,
    "objectives.wrapped_models": sys.modules[__name__],
    "problems.families": families,
    "problems.glm_fit": result,
    "problems.glm_path": path,
    "problems.specification": specification,
    "problems.standard_errors": standard_errors,
}
sys.modules.update({f"jaxsketch.{name}": module for name, module in _MOVED_MODULES.items()})
# Release c4613dd kept this class among the terms, and stored it with no name.
vars(model_terms)["_OneAtATime"] = record(
    type(
        "_OneAtATime",
        (),
        {"__annotations__": {"model": Function}, "__call__": _OneAtATime.__call__, "__module__": model_terms.__name__},
    )
)
