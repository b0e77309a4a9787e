"""The cell problem, wrapped as a material."""
