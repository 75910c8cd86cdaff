# Each target but `gpu` makes the virtual environment that it needs, under .venv.
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
# JAX=0.11 tests with that version of jax, in an environment of its own.
ENV := .venv/$(VERSION)$(if $(JAX),-jax$(JAX))

# Packages are installed without bytecode, since few of their modules are used. Those few are compiled once, on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test sweep lint bench gpu notebooks reference
.PRECIOUS: $(ENV)/%.installed

$(ENV)/%.installed: pyproject.toml
	test -d $(ENV) || $(PYTHON) -m venv $(ENV)
	$(ENV)/bin/python -m pip install --quiet --no-compile --editable ".[$*]" $(if $(JAX),"jax==$(JAX).*")
	touch $@

demo: $(ENV)/demo.installed
	$(ENV)/bin/python examples/flights.py

test: $(ENV)/test.installed
	$(ENV)/bin/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile $(ARGS)

sweep: $(ENV)/test.installed
	$(ENV)/bin/python -m sweep $(ARGS)

lint: $(ENV)/lint.installed
	$(ENV)/bin/ruff check .
	$(ENV)/bin/ruff format --check .
	$(ENV)/bin/mypy
	$(ENV)/bin/python tools/check_layers.py

# Where these two variables are set, they slow the peers' BLAS. A quick run compares no times, and keeps them.
FAST_BLAS := $(if $(filter --quick,$(ARGS)),,env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE)

bench: $(ENV)/bench.installed
	$(FAST_BLAS) $(ENV)/bin/python -m benchmarks $(ARGS)

# This target installs nothing: it runs in the environment that holds your JAX.
gpu:
	$(PYTHON) -m benchmarks.gpu $(ARGS)

notebooks: $(ENV)/notebooks.installed
	$(ENV)/bin/python tools/run_notebooks.py $(ARGS)

reference: $(ENV)/test.installed
	$(ENV)/bin/python tools/write_reference.py
