"""Finite elements on a grid of voxels, with no matrix, and their solvers."""
