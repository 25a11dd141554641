"""`python -m npil_jax` is the `npil` command."""

import sys

from npil_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
