"""Describe the public interface. Run as a script at a release, it writes the record that later ones must honour."""

import inspect
import json
import sys
import typing

import jax.numpy as jnp

import jaxsketch as js
from jaxsketch import sklearn


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    named = [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]
    # The keywords that `**options` stands for are those of its annotation.
    typed = [kind for p in parameters if p.kind is p.VAR_KEYWORD for kind in typing.get_args(p.annotation)]
    return named + [[name, "OPTION", "optional"] for kind in typed for name in kind.__annotations__]


def functions():
    modules = [js, *(part for name in js.__all__ if inspect.ismodule(part := getattr(js, name)))]
    for module in modules:
        for name in module.__all__:
            thing, prefix = getattr(module, name), module.__name__.split(".")[-1]
            yield f"{prefix}.{name}", arguments(thing) if inspect.isfunction(thing) else []
    for name in sklearn.__all__:
        yield f"sklearn.{name}", arguments(getattr(sklearn, name))


def objects():
    X, y = jnp.arange(4.0)[:, None], jnp.array([0, 1, 0, 1])
    fit = js.fit_glm(X, y, "logistic")
    return {
        "fit": fit,
        "solution": fit.solution,
        "history": fit.solution.history,
        "svm": js.svm(X, y),
        "state": js.newton_sketch().init(X),
        "objective": js.penalties.ridge(1.0),
        "loss": js.losses.huber(1.0),
        "set": js.sets.box(0, 1),
        "constraint": js.constraints.bounds(0, 1),
        "sketch": js.sketches.sparse(8),
        "path": js.glm_path(X, y, "logistic", l2=[2.0, 1.0])[:1],
        "curve": js.curve_fit(jnp.multiply, X[:, 0], y, 1.0),
        "family": js.families.tweedie(1.5),
        "multipliers": js.linprog([1.0], bounds=(1, 2)).dual,
    }


def members(thing):
    for name in dir(thing):
        if not name.startswith("_"):
            member = getattr(thing, name)
            yield name, arguments(member) if inspect.ismethod(member) else []


def describe():
    methods = {f"{kind}.{name}": value for kind, thing in objects().items() for name, value in members(thing)}
    return {**dict(functions()), **methods, **{f"Status.{status.name}={status.value}": [] for status in js.Status}}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
