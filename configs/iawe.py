"""NPIL on iAWE (the paper's D1). Without a path, the shipped sample stands in.

python launch.py --config=configs/iawe.py [--config.data.path=electricity.tar.gz]
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "iawe"
    config.model.learning_rate = 0.002
    config.model.regularization = 0.01
    return config
