"""Compiled kernels on plain arrays. `receiver.fast_chain` and `fixed.engine` drive them."""
