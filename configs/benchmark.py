"""TSI-Bench's five patterns of loss on ETTh1. Without a path, the shipped sample stands in.

python launch.py --config=configs/benchmark.py [--config.data.path=ETTh1.csv]

To tune a method without seeing the test months, and to run only some of the rest, add flags such as

    --config.benchmark.part=validation --config.benchmark.seeds=1
    --config.benchmark.methods='("recover",)' --config.benchmark.patterns='("10%", "runs")'

To score a method of your own, copy this file and add a `Filler` or a `Method` to `config.benchmark.methods`.
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "benchmark"
    return config
