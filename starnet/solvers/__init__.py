"""Starts, which make a point from channels, and methods, which improve one."""
