PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmarks

demo: $(VENV)/.examples
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.examples
	$(BIN)/python -m benchmarks all

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Each stamp is named after the extra that it has installed.
$(VENV)/.examples $(VENV)/.test $(VENV)/.dev: $(VENV)/.%: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --editable ".[$*]"
	touch $@
