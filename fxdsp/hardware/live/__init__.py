"""The live receiver as Verilog: its registers, export, co-simulation and cost."""
