"""What each of NPIL's ideas contributes, and the paper's two future directions.

python launch.py --config=configs/ablation.py
"""

from ml_collections import ConfigDict

from npil_jax.experiments import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.task = "study"
    config.study.densities = (0.15,)
    config.study.methods = (
        "sgd",
        "sgd_kp1",
        "sgd_x6",
        "linear_pid",
        "nonlinear_pid",
        "parallel",
        "exact",
        "relay",
        "wide_ranges",
        "adrc",
        "swarm_rates",
        "fuzzy_rates",
        "adam",
    )
    return config
