"""The float filter chain, without PyTorch."""
