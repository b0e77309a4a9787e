"""Whole runs: a driver with its checks, progress and files."""
