"""NPIL on UK-DALE (the paper's D2). Without a path, the shipped sample stands in.

python launch.py --config=configs/ukdale.py [--config.data.path=ukdale.zip]
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "ukdale"
    config.model.learning_rate = 0.004
    config.model.regularization = 0.01
    return config
