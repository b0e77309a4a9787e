"""Trained networks as materials."""
