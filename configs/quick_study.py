"""The study at one density and three seeds.

python launch.py --config=configs/quick_study.py
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "study"
    config.study.densities = (0.15,)
    config.study.seeds = 3
    return config
