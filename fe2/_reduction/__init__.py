"""A hyper-reduced cell, and how it is learned from strain histories."""
