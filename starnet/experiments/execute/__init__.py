"""Solving the cells, here or on Dask workers, and storing their results."""
