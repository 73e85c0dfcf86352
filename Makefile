# Every target sets up .venv by itself, with the versions in constraints.txt.
PYTHON ?= python3
CONFIG ?= configs/duffing.yaml
BIN := .venv/bin

.PHONY: train test lint

train: .venv/.installed
	$(BIN)/python train.py --config $(CONFIG) $(ARGS)

test: lint
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
