"""Every guess about a file. Each is skipped where the layout states the answer, and else written into it."""
