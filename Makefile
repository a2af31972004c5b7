PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOOR ?= .venv-floor
# An editable install records the requirements and the version from these.
METADATA := setup.cfg torch_sr1/__init__.py
PYTEST := -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-floor gpu lint benchmarks

demo: $(VENV)/.examples
	$(BIN)/python examples/logistic_regression.py

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

# The docs, the benchmarks and the other examples run third-party clients, or only repeat the rest.
test-floor: $(FLOOR)/.floor
	OMP_NUM_THREADS=1 $(FLOOR)/bin/python $(PYTEST) --ignore tests/test_frameworks.py \
		--ignore tests/test_docs.py --ignore tests/test_benchmarks.py \
		-k "not botorch and (not test_examples or distributed)"

# It installs nothing, so it also runs on a borrowed machine without a network.
gpu:
	$(PYTHON) -u -m benchmarks.gpu

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.examples
	$(BIN)/python -m benchmarks all

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Each stamp is named after the extra that it has installed.
$(VENV)/.examples $(VENV)/.test $(VENV)/.dev: $(VENV)/.%: $(METADATA) | $(BIN)/pip
	$(BIN)/pip install --editable ".[$*]"
	touch $@

$(FLOOR)/.floor: $(METADATA)
	$(PYTHON) -m venv $(FLOOR)
	$(FLOOR)/bin/pip install --editable ".[floor]"
	touch $@
