"""The physics: channels, surfaces, rates, order and power, as batched tensor functions."""
