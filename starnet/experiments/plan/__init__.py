"""From a config to cells: what is to be solved, checked before any work."""
