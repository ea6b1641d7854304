# Each target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs wheel-check

demo: $(VENV)/.solver
	$(BIN)/fabriqp solve examples/fir_filter.mps

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

# Full ECP5 builds and long campaigns: hours.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With --quiet, --strict would see no warning.
docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The wheel alone, outside the checkout and without Amaranth, solves a file and writes a controller's C.
wheel-check: $(VENV)/.dev
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir "$$scratch" .; \
	cp examples/fir_filter.mps examples/apps/heater.toml "$$scratch"; \
	$(BIN)/python -m venv "$$scratch/venv"; \
	cd "$$scratch"; \
	venv/bin/pip install --quiet --no-compile fabriqp-*.whl; \
	venv/bin/python -c 'import importlib.util as u; assert u.find_spec("amaranth") is None'; \
	venv/bin/fabriqp solve fir_filter.mps | grep 'status *optimal'; \
	venv/bin/fabriqp codegen heater.toml -o controller

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.solver: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
