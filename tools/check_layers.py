"""Fail if a module imports from a layer above its own, uses another's private name, or computes on the host."""

import ast
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxsketch"
LAYERS = ["base", "tracing", "inputs", "linalg", "sketches", "objectives", "sketching", "solvers", "problems"]
LAYERS += ["theory", "stored", "sklearn"]
# Reading what users pass is the one job that needs NumPy.
MAY_USE_NUMPY = [*(PACKAGE / "inputs").iterdir(), PACKAGE / "tracing" / "computation.py", PACKAGE / "sklearn.py"]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "jaxsketch" if node.level else node.module


def foreign_private_names(path):
    """Names with an underscore that the module uses and does not define. Named tuples' methods are public."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    assigned = (node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
    own |= {node.attr for node in assigned if ast.unparse(node.value) == "self"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.name for node in nodes if isinstance(node, ast.alias)}
    return {name for name in used - own - {"_replace", "_asdict", "_fields"} if name[0] == "_" and name[1:2] != "_"}


def violations(path):
    yield from (f"{path.relative_to(PACKAGE.parent)} uses the private {name}" for name in foreign_private_names(path))
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for module in imported_modules(path):
        top, below, *_ = [*module.split("."), ""]
        upward = top == "jaxsketch" and below not in allowed
        on_host = top == "scipy" or (top == "numpy" and path not in MAY_USE_NUMPY)
        if upward or on_host or below == "_src":
            yield f"{path.relative_to(PACKAGE.parent)} must not import {module}"


if __name__ == "__main__":
    modules = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
    sys.exit("\n".join(line for path in modules for line in violations(path)) or 0)
