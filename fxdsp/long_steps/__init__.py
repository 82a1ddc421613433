"""Few, long steps: where their Kerr points lie, their filters on the power, and the CD filters between them."""
