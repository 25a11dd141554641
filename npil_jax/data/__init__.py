"""Meter files, the time grid, and tables as tensors."""
