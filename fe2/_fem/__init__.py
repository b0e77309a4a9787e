"""Finite elements: Newton's method, and the machinery of the two back ends."""
