"""What readings mean, whatever file they came from: their grid, their kinds and their tensors."""
