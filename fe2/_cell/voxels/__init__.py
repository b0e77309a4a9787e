"""A cell on the voxel back end."""
