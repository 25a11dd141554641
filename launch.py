"""Run the NPIL paper's experiments.

    python launch.py --config=configs/iawe.py [--workdir=DIR] [--config.FIELD=VALUE ...]

docs/launcher.md lists the configs and their fields.
"""

from npil_jax.experiments.command_line import main

if __name__ == "__main__":
    main()
