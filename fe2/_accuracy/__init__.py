"""Judging a material that stands in for another, be it a network or a reduced cell."""
