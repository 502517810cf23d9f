"""The dearest parts of the shipped network, for use without gradients, with one model in each lane."""
