"""The launcher's command line. `docs/launcher.md` is its manual."""

import itertools
import sys
import warnings
from pathlib import Path

from absl import app, flags, logging
from ml_collections import ConfigDict, config_flags

from npil_jax.errors import DivergenceError, InputError
from npil_jax.experiments.config import default_config
from npil_jax.experiments.tasks import launch_share
from npil_jax.runtime import Share, join_processes, use_compilation_cache

FLAGS = flags.FLAGS


def main() -> None:
    """Define the flags, parse them and run."""
    if any(word.lstrip("-").partition("=")[0] == "config" for word in sys.argv[1:]):
        config_flags.DEFINE_config_file("config", None, "A config file, such as configs/iawe.py.")
    else:
        config_flags.DEFINE_config_dict("config", default_config(), "A config file. The default is iAWE's.")
    flags.DEFINE_string("workdir", None, "Where the results go. The default is a folder under runs/.")
    flags.DEFINE_bool("distributed", False, "Divide a study among a Slurm or TPU cluster's processes.")
    flags.DEFINE_string("coordinator", None, "Without a cluster: HOST:PORT of process 0.")
    flags.DEFINE_integer("processes", None, "Without a cluster: how many processes share the study.")
    flags.DEFINE_integer("process_id", None, "Without a cluster: which of them this is, from 0.")
    flags.DEFINE_alias("process-id", "process_id")
    app.run(_run, flags_parser=_parse)


def _parse(argv: list[str]) -> list[str]:
    try:
        rest = FLAGS(argv)
    except (flags.Error, OSError, KeyError, AttributeError, InputError) as error:
        sys.exit(f"error: {error.args[0] if isinstance(error, KeyError) else error}")
    if rest[1:]:
        sys.exit(f"error: Unexpected argument {rest[1]!r}. Settings look like --config.data.path=DIR.")
    return rest


def _run(_: list[str]) -> None:
    logging.set_verbosity(logging.WARNING)  # JAX would log its search for accelerators.
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        explicit = (FLAGS.coordinator, FLAGS.processes, FLAGS.process_id)
        share = join_processes(*explicit) if FLAGS.distributed or set(explicit) != {None} else Share(0, 1)
        use_compilation_cache()
        launch_share(FLAGS.config, Path(FLAGS.workdir or _default_workdir(FLAGS.config)), share)
    except (InputError, DivergenceError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted. A study resumes if you repeat the command.", file=sys.stderr)
        sys.exit(130)


def _default_workdir(config: ConfigDict) -> Path:
    """A study returns to its folder to resume. A fit takes a new one, and so overwrites no earlier model."""
    file = config_flags.get_config_filename(FLAGS["config"])
    first = Path("runs", Path(file).stem if isinstance(file, str) else config.task)
    if config.task == "study":
        return first
    later = (Path(f"{first}-{number}") for number in itertools.count(2))
    return next(folder for folder in itertools.chain([first], later) if not any(folder.glob("*")))
