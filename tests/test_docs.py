"""Every snippet in the README, the docs and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxsketch as js
from tools import write_reference

pytestmark = pytest.mark.usefixtures("float32", "lenient")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [importlib.import_module(module.name) for module in pkgutil.walk_packages(js.__path__, "jaxsketch.")]
DOCTESTS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("example", DOCTESTS, ids=lambda test: test.name.removeprefix("jaxsketch."))
@pytest.mark.sampled
def test_docstring(example):
    example.globs = {"js": js, "jax": jax, "jnp": jnp, "optax": optax}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
@pytest.mark.sampled
def test_page(page):
    """A page's snippets run in order. Any solve that does not converge warns, and so fails the test."""
    exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": __name__})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#\s]+\.\w+|[\w/.]+/)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_reference_is_current():
    assert write_reference.PATH.read_text(encoding="utf-8") == write_reference.render(), "Run `make reference`."
