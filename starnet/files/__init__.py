"""Channel, solution and config files."""
