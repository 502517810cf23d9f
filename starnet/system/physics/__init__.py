"""The scaled problem, its SINRs and rates, and the decoding order and power shares in closed form."""
