"""Training the chain in PyTorch."""
