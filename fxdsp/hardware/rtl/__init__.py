"""What the Verilog makes of a chain: its adder graphs, pipeline, ports, registers and cost."""
