"""Damped Gauss-Newton on a chain's values, without PyTorch. Training, rounding and the search use it."""
