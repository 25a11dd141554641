"""Read several files of one meter as one record, and keep what earlier runs estimated."""
