"""The simulated link: transmitter, fibre by the split-step Fourier method, EDFAs and coherent receiver."""
