"""Batched L-BFGS and the race of many starts. They see only a function and its gradient, and no wireless type."""
