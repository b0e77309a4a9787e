"""Meshes and fields on Matplotlib axes."""

from fe2._pictures.drawing import draw_mesh, draw_nodal, draw_points

__all__ = ["draw_mesh", "draw_nodal", "draw_points"]
