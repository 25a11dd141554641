"""`python -m npil_jax.experiments` is `launch.py` for an installed package."""

from npil_jax.experiments.command_line import main

if __name__ == "__main__":
    main()
