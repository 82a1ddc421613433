"""The simulated fibre link."""
