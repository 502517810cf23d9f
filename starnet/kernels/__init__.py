"""Compiled CPU kernels. Callers import only `runtime`, `launch` and records, none of which loads Numba."""
