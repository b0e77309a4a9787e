"""Meshes: their type, their checks, the cell meshers and the file readers."""
