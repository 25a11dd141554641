"""Hide readings, restore them, and tell what error to expect in the real gaps."""
