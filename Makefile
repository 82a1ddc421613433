# Each target first sets up .venv with the tested versions. ARGS goes to fxdsp run or to pytest.
# TORCH=cpu sets it up with PyTorch's CPU build, which spares about 3 GB of CUDA libraries on Linux.
PYTHON ?= python3
TORCH ?= default
TORCH_CPU_INDEX ?= https://download.pytorch.org/whl/cpu
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --constraint constraints.txt

ifeq ($(filter default cpu,$(TORCH)),)
$(error TORCH is "$(TORCH)". Give TORCH=cpu, or leave it out)
endif

.PHONY: run test test-long test-slow lint docs bench simulator

run: simulator
	$(BIN)/python -m fxdsp run $(ARGS)

test: .venv/dev simulator
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

test-long: .venv/dev simulator
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m 'long and not slow' $(ARGS)

test-slow: .venv/dev simulator
	$(BIN)/python -m pytest -m slow $(ARGS)
	$(BIN)/python benchmarks/mutation.py
	$(BIN)/python benchmarks/mutation.py --variants --count 225 --seed 20
	$(BIN)/python benchmarks/mutation.py --fft --count 90

lint: .venv/dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: .venv/docs simulator
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "The manual is in build/docs/index.html"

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

.venv/sim .venv/dev .venv/docs .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
ifeq ($(TORCH),cpu)
	$(INSTALL) --no-deps --index-url $(TORCH_CPU_INDEX) torch
else
	@test -e $(BIN)/torchrun || echo "On Linux, PyTorch brings about 3 GB of CUDA libraries. To do without, add TORCH=cpu."
endif
	$(INSTALL) --editable ".[$(notdir $@)]"
	touch $@
