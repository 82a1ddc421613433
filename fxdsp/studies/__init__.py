"""Grids of settings over PMD realizations, run on Dask."""
