"""Trained networks as materials. Only `modules` needs PyTorch."""
