PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

OLDEST := $(VENV)-oldest

.PHONY: demo test test-oldest test-providers coverage lint docs tutorials check-tutorials check-install benchmarks benchmarks-quick

demo: $(VENV)/.installed
	$(BIN)/python tutorials/demo.py

# TESTS picks a subset.
test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal $(TESTS)

# The tests on the lowest versions that pyproject.toml allows.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q -n auto $(TESTS)
	bash .ci/check-install "$(abspath $(OLDEST))/bin/python"

# Each provider's real client, offline and in an environment of its own. PROVIDERS picks some.
PROVIDERS ?= braket iqm aqt ionq
CLIENT_braket := qiskit-braket-provider
CLIENT_iqm := iqm-client[qiskit]
CLIENT_aqt := qiskit-aqt-provider
CLIENT_ionq := qiskit-ionq

test-providers: $(PROVIDERS:%=$(VENV)-%/.installed-client)
	set -e; for name in $(PROVIDERS); do \
		PROVIDER=$$name $(VENV)-$$name/bin/pytest -q tests/qiskit_layer/backends/test_provider*.py; \
	done

coverage: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --cov --cov-report=term:skip-covered --cov-report=html:build/coverage

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

# Stores fresh outputs in the notebooks, without the remains of progress bars.
tutorials: $(VENV)/.installed-dev
	TQDM_DISABLE=1 PATH="$(BIN):$$PATH" $(BIN)/jupyter-execute --inplace tutorials/*.ipynb

check-tutorials: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" $(BIN)/jupyter-execute tutorials/*.ipynb

check-install: $(VENV)/.installed
	bash .ci/check-install "$(BIN)/python"

benchmarks: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(SECTIONS)

benchmarks-quick: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks --quick

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) .ci/lower_bounds.py > $(OLDEST)/lower-bounds.txt
	$(OLDEST)/bin/pip install -q -c $(OLDEST)/lower-bounds.txt -e ".[test]"
	touch $@

$(VENV)-%/.installed-client: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e ".[test]" "$(CLIENT_$*)"
	touch $@
