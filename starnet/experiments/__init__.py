"""Sweeps, their store, figures, reports and benchmarks."""
