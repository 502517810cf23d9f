"""Files as trees of named variables. One module for each format builds the nodes of `tree`, headers before data."""
