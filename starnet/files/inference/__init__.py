"""How a file's variables become channels: which variable is which key, and which axis is which."""
