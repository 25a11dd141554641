"""Add up a recovered table, with a range for each figure."""
