"""The live receiver: the coherent DSP round a chain that holds a moving fibre, with no sent symbols.

    samples → rotator → NCO → chain → matched filter → equalizer → carrier recovery → decisions → symbols

`plan` works out a `design` for a trained chain, within the widths of `formats` and the pipeline of
`latencies`. The `specification` says in fxpmath what it computes. `blocks` is its compiled model, one
function a Verilog module, which `engine` runs. `slow_loop` is the host's part.
"""
