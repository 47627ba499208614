PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# As an installed package has it, also where Python is told to write no bytecode.
COMPILE := $(BIN)/python -m compileall -q worker
PYTEST := $(BIN)/python -m pytest --numprocesses 3 --dist worksteal
DEMO := build/demo

.PHONY: demo test test-slow test-windows test-arm lint docs soak bench bench-scale clean

demo: export BULKFIT_HOME := $(DEMO)/home
demo: $(VENV)/.core
	mkdir -p $(DEMO)
	$(BIN)/python examples/probes.py $(DEMO)/probes.csv
	$(BIN)/bulkfit submit $(DEMO)/probes.csv --x celsius --y millivolts --by probe --degree 3 --name demo
	$(BIN)/bulkfit worker --burst
	$(BIN)/bulkfit status demo --wait
	$(BIN)/bulkfit results demo --sort r2 --limit 5
	$(BIN)/bulkfit report demo -o $(DEMO)/report.html
	@echo "Open $(DEMO)/report.html to see the worst fits."

test: $(VENV)/.dev
	$(COMPILE)
	$(PYTEST) -m 'not (slow or windows or arm)' $(ARGS)

test-slow: $(VENV)/.dev
	$(COMPILE)
	$(PYTEST) -m 'slow and not (windows or arm)' $(ARGS)

test-windows test-arm: test-%: $(VENV)/.dev
	$(BIN)/python -m pytest -m $* tests/platforms $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --conf-dir docs . build/docs
	@echo "Open build/docs/docs/index.html to read them."

soak: $(VENV)/.dev
	$(BIN)/python -m tests.soak $(ARGS)

bench: $(VENV)/.bench
	$(COMPILE)
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(or $(ARGS),arrays files answers queue)

bench-scale: $(VENV)/.dev
	$(COMPILE)
	$(BIN)/python -m benchmarks $(or $(ARGS),memory storage cluster)

clean:
	rm -rf build $(VENV)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bulkfit needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
