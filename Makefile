# Each target first sets up .venv with the tested versions. ARGS goes to fxdsp run or to pytest.
PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-slow lint bench simulator

run: simulator
	$(BIN)/python -m fxdsp run $(ARGS)

test: .venv/dev simulator
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

test-slow: .venv/dev simulator
	$(BIN)/python -m pytest -m slow $(ARGS)
	$(BIN)/python benchmarks/mutation.py
	$(BIN)/python benchmarks/mutation.py --receiver --count 140

lint: .venv/dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

bench: .venv/bench simulator
	$(BIN)/python benchmarks/link_speed.py
	$(BIN)/python benchmarks/training_speed.py
	$(BIN)/python benchmarks/integer_speed.py
	$(BIN)/python benchmarks/adders.py
	$(BIN)/python benchmarks/commands.py loop

simulator: .venv/sim
	@$(BIN)/python sim/simulators.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/sim .venv/dev .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$(notdir $@)]"
	touch $@
