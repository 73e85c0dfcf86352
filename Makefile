# Every target sets up .venv by itself, with the versions in constraints.txt.
PYTHON ?= python3
CONFIG ?= configs/duffing.yaml
BIN := .venv/bin

.PHONY: train test lint test-lowest

train: .venv/.installed
	$(BIN)/python train.py --config $(CONFIG) $(ARGS)

test: lint
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests again, in an environment with the oldest version that setup.cfg allows of everything.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) scripts/lowest_versions.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet -c .venv-lowest/constraints.txt -e ".[dev]"
	.venv-lowest/bin/python -m pytest -n 2 $(ARGS)

.venv/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
