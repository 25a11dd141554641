"""The paper's study: NPIL as published, its rivals and four references, at three densities over 15 seeds.

python launch.py --config=configs/study.py [--config.data.dataset=ukdale] [--config.data.path=DIR]
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "study"
    return config
