"""Few, long steps: their Kerr points, their filters on the power, and the CD filters between them."""
