PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-heavy install-newest test-newest test-slow lint notebooks score bench

demo: $(VENV)/.core
	$(BIN)/jaxfbsde run allen_cahn

# TESTS names the files, if not all of them.
test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile $(TESTS)

test-heavy: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m heavy $(TESTS)

# Both of those on a newer Python, which the newest JAX needs.
NEWER_PYTHON ?= python3.13
install-newest:
	$(MAKE) PYTHON=$(NEWER_PYTHON) VENV=$(VENV)-newest $(VENV)-newest/.test
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade jax jaxlib equinox

test-newest: install-newest
	$(VENV)-newest/bin/python -c "import jax, sys; print(sys.version, 'with JAX', jax.__version__)"
	$(MAKE) VENV=$(VENV)-newest test test-heavy

test-slow: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks and stores their outputs. NOTEBOOK_OUTPUT=--stdout leaves them as they are.
NOTEBOOK_OUTPUT ?= --inplace
notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 \
	  $(BIN)/jupyter nbconvert --to notebook --execute $(NOTEBOOK_OUTPUT) > /dev/null

# AGAINST is the commit to compare with, and ONLY holds further flags.
AGAINST ?= HEAD
score: $(VENV)/.core
	$(BIN)/python -m benchmarks.score --against $(AGAINST) $(ONLY)

bench: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.test

$(VENV)/.test $(VENV)/.dev $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
