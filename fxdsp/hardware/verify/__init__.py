"""Checking an export's Verilog against the integer model, by co-simulation and by proof."""
