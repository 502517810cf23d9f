"""Designs as users give them, solutions as they get them, and the scoring that lies between."""
