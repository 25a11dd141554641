"""Run the NPIL paper's experiments. This is `launch.py` for an installed package.

    python -m npil_jax.experiments [--config=FILE.py] [--workdir=DIR] [--config.FIELD=VALUE ...]

Without a config, it fits NPIL once on the shipped sample. docs/launcher.md lists the fields.
"""

from npil_jax.experiments.command_line import main

if __name__ == "__main__":
    main()
