"""Give delimited text back as it came, with its gaps filled."""
