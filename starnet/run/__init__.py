"""What a call of `solve` needs around its method: the task, the chunks, resuming, and the digest of a user's code."""
