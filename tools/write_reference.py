"""Build docs/reference.md from the docstrings. A test keeps the two in step."""

import inspect
import re
from pathlib import Path

import jaxsketch as js
from jaxsketch import sklearn
from jaxsketch.problems.curve_result import CurveFit
from jaxsketch.problems.glm.path import GLMPath
from jaxsketch.problems.glm.result import GLMFit
from jaxsketch.problems.laplace import Laplace
from jaxsketch.problems.support_vectors import SVMFit
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.state import MinibatchState, NewtonSketchState, ScaleByNewtonSketchState

PATH = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = [js.families, js.losses, js.penalties, js.sketches, js.sets, js.constraints, js.theory]
TOP_LEVEL = {
    "Ready-made problems": "fit_glm glm_path curve_fit lstsq linprog quadprog sdp lasso portfolio svm metric_learning",
    "Solvers": "minimize interior_point newton_sketch scale_by_newton_sketch upgrade_state explain",
    "Objectives": (
        "linear_loss model_loss likelihood_loss residual_loss linear_cost quadratic_cost smooth exact hessian_sqrt"
    ),
    "Standard errors": "laplace",
    "Transforms": "fwht",
    "Results": "Solution Status ConvergenceWarning",
}


def signature(function):
    """Without annotations, which the docstrings put into words."""
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(plain))


def as_markdown(thing):
    assert thing.__doc__, f"{thing} has no docstring"
    blocks = []
    for block in inspect.cleandoc(thing.__doc__).split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif block.startswith(("Args:", "Attributes:")):
            block = re.sub(r"\n {4}([*\w]+):", r"\n- `\1`:", re.sub(r"\n {8}", " ", block)).split("\n", 1)[1]
        elif block.startswith("Returns:"):
            block = re.sub(r"\n +", " ", block)
        blocks.append(block)
    return "\n\n".join(blocks)


def entry(name, thing):
    yield f"### `{name}{signature(thing) if inspect.isfunction(thing) else ''}`"
    yield as_markdown(thing)
    for member_name, member in vars(thing).items() if inspect.isclass(thing) else ():
        if not member_name.startswith(("_", "set_")) and (inspect.isfunction(member) or isinstance(member, property)):
            yield from (part.replace("###", "####") for part in entry(f"{name.split('.')[-1]}.{member_name}", member))


def sections():
    listed = {*" ".join(TOP_LEVEL.values()).split(), *(module.__name__.split(".")[-1] for module in MODULES)}
    assert listed == set(js.__all__)
    yield "# API reference"
    yield "`make reference` builds this page from the docstrings. The examples assume `js`, `jax`, `jnp` and `optax`."
    for title, names in TOP_LEVEL.items():
        yield f"## {title}"
        for name in names.split():
            yield from entry(f"js.{name}", getattr(js, name))
    states = NewtonSketchState, ScaleByNewtonSketchState, MinibatchState
    for returned in (Method, GLMFit, GLMPath, CurveFit, SVMFit, Laplace, *states):
        yield from entry(returned.__name__, returned)
    for module in [*MODULES, sklearn]:
        prefix = module.__name__ if module is sklearn else f"js.{module.__name__.split('.')[-1]}"
        yield f"## `{prefix}`"
        yield as_markdown(module)
        for name in module.__all__:
            yield from entry(f"{prefix}.{name}", getattr(module, name))


def render():
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PATH.write_text(render(), encoding="utf-8")
