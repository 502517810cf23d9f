"""The costliest parts of the shipped network, for use without gradients, with one candidate in each lane."""
