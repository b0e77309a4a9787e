"""What loads a material: a strain path at one point, or a structure."""
