"""Paths, samples and data sets. Nothing here needs PyTorch."""
