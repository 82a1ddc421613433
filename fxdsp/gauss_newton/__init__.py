"""Damped Gauss-Newton (Levenberg-Marquardt), without PyTorch, for training, rounding and fitting."""
