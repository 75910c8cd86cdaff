"""Fail if a module imports from a layer above its own, or takes NumPy or SciPy into the numerical code."""

import ast
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsketch"
LAYERS = ["linalg", "sketches", "objectives", "solvers", "problems", "theory"]
# Reading what users pass is the one job that needs NumPy.
MAY_USE_NUMPY = PACKAGE / "linalg" / "inputs.py"


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "jaxsketch" if node.level else node.module


def violations(path):
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for module in imported_modules(path):
        top, below, *_ = [*module.split("."), ""]
        upward = top == "jaxsketch" and below not in allowed
        on_host = top == "scipy" or (top == "numpy" and path != MAY_USE_NUMPY)
        if upward or on_host or below == "_src":
            yield f"{path.relative_to(PACKAGE.parent)} must not import {module}"


if __name__ == "__main__":
    modules = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
    sys.exit("\n".join(line for path in modules for line in violations(path)) or 0)
