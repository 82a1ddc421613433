"""What the Verilog makes of the live receiver: its modules, registers and cost, and its tests."""
