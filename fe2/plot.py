"""Meshes and fields on Matplotlib axes."""

from fe2._files.pictures import draw_mesh, draw_nodal, draw_points

__all__ = ["draw_mesh", "draw_nodal", "draw_points"]
