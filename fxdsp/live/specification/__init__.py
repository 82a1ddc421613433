"""The specification of the live receiver, in fxpmath. The compiled model and the Verilog must equal it.

Each Verilog module is a class, whose `step` is one enabled clock. Its outputs are read before the step.
Products and sums are exact integers; every rounding and every limit is fxpmath's. A signal is a real array
with a column for each sample or symbol, and rows for xi, xq, yi and yq, or for x and y.

`live.blocks` has the equations.
"""
