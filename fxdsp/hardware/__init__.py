"""Verilog export and co-simulation."""
