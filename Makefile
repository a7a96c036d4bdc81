PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
REPORT ?= build/gpu-check.md
# The extras install without bytecode, which saves a minute; Python keeps what it then compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-extended test-all lint gpu-check bench notebooks notebooks-run clean

demo: $(VENV)/.installed
	$(BIN)/jaxtensor price --example max-call

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not extended"

test-extended: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "extended and not slow"

test-all: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It installs nothing, so that it runs offline and with the CUDA build of JAX that is there.
gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) experiments/gpu_check.py --report "$(REPORT)" $(OPTIONS)

bench: $(VENV)/.installed-bench
	$(BIN)/python experiments all

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/jupyter lab notebooks

notebooks-run: $(VENV)/.installed-notebooks
	$(BIN)/python notebooks/execute.py

clean:
	rm -rf $(VENV) .jax_cache build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.installed
