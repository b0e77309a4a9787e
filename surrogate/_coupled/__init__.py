"""The coupled network: its kernels, and its constants. None of it needs PyTorch."""
