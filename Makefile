PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint docs tutorials check-tutorials check-install benchmarks benchmarks-quick

demo: $(VENV)/.installed
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

# Stores fresh outputs in the notebooks.
tutorials: $(VENV)/.installed-dev
	PATH="$(BIN):$$PATH" $(BIN)/jupyter-execute --inplace tutorials/*.ipynb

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
