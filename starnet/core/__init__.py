"""Plumbing that knows nothing of wireless systems: batches, precision, limits, settings, plugins and progress."""
