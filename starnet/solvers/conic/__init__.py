"""The convex step of Algorithms 1 and 2: one description, two back ends."""
