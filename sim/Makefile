# make: check the whole chain. make blocks: check each block on its own.
# Needs cocotb 2, cocotbext-axi, and Icarus Verilog or Verilator.
PYTHON ?= python3
OPTIONS = $(if $(SIM),--simulator "$(SIM)") $(if $(filter 1,$(WAVES)),--waves) $(if $(filter 1,$(PORTS_ONLY)),--ports-only)

.PHONY: chain blocks
chain blocks:
	"$(PYTHON)" run.py $@ $(OPTIONS)
