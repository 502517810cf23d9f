"""What a sweep can study: the built-in downlink, or a user's own model."""
