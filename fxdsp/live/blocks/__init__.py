"""The compiled model of the live receiver: a file and a function for each Verilog module, by the same name.

Each function does one enabled clock of its module. Its constants and registers are a named tuple of arrays,
and `signals` says how a pipeline is kept. `front_end` wires them together, and so does
`back_end` with `blind_back_end` or `framed_back_end`.

The arithmetic is in doubles, which hold every sum exactly. With `exact` it rounds as the hardware does, and
gives its bits. Without, it keeps the fractions and is the float model, with the same delays and limits.
"""
