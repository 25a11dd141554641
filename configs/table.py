"""NPIL on any timestamped table that `npil_jax.read` takes, such as CSV or Parquet.

python launch.py --config=configs/table.py --config.data.path=FILE
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.data.dataset = "table"
    return config
