"""Compiled kernels on plain arrays. `chain.fast_chain` and `fixed.engine` drive them."""
