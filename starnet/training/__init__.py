"""Training of networks without labels, for the built-in downlink or for a model of the user's."""
