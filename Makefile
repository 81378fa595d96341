PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CHECKERS := $(VENV)/deploy-checkers

.PHONY: demo test lint check-deploy clean

demo: $(VENV)/.has-package
	rm -rf demo
	$(BIN)/dkmeans generate demo/blobs.zarr --rows 5000000 --features 16 --clusters 20 --seed 0
	$(BIN)/dkmeans fit demo/blobs.zarr -k 20 -o demo/run --truth truth --seed 0

test: $(VENV)/.has-test
	$(BIN)/pytest -n 2 $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-deploy: $(CHECKERS)/.has-checkers
	$(CHECKERS)/bin/pytest deploy/checks

# Also removes the compiled kernels, which Numba keeps in __pycache__. The environment stays.
clean:
	rm -rf build demo dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
	find benchmarks deploy dkmeans tests -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dkmeans needs Python 3.11 or newer: run make with PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

$(CHECKERS)/.has-checkers: deploy/checks/requirements.txt
	$(PYTHON) -m venv $(CHECKERS)
	$(CHECKERS)/bin/pip install --quiet --requirement $<
	touch $@
