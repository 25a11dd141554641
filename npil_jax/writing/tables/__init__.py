"""Our own layout: a row for each time, and columns for the channels, their flags and their intervals."""
