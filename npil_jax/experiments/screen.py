"""Printing that no channel's name can crash."""

import sys


def say(text: str) -> None:
    """Print at once, and escape the letters that the output's encoding lacks, as stderr does."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
