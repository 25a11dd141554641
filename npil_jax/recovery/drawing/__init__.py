"""Draw plausible versions of a recovered table."""
