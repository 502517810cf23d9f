"""The warm-start network and its training."""
