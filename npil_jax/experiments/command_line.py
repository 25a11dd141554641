"""The launcher's flags. `docs/launcher.md` is its manual."""

import itertools
import runpy
import sys
import warnings
from pathlib import Path

from absl import app, flags, logging
from ml_collections import ConfigDict, config_flags

from npil_jax.errors import DivergenceError, InputError
from npil_jax.experiments.config import default_config
from npil_jax.experiments.tasks import launch_share
from npil_jax.runtime import Share, asks_to_share, take_share, use_compilation_cache

FLAGS = flags.FLAGS
_INTERRUPTED = 130  # What shells report for Ctrl-C.


def main() -> None:
    """Define the flags, parse them and run."""
    flags.DEFINE_string("workdir", None, "Where the results go. The default is a folder under runs/.")
    flags.DEFINE_bool("distributed", False, "Divide a study among the processes of a cluster.")
    flags.DEFINE_string("coordinator", None, "Ignored, since processes do not communicate.")
    flags.DEFINE_integer("processes", None, "Without a cluster: how many processes share the study.")
    flags.DEFINE_integer("process_id", None, "Without a cluster: which of them this is, from 0.")
    flags.DEFINE_alias("process-id", "process_id")
    for name in ("workdir", "distributed", "processes", "process_id", "coordinator"):
        FLAGS.register_key_flag_for_module(sys.argv[0], FLAGS[name])  # Or --help would list none of them.
    app.run(_run, flags_parser=_parse)


def _parse(argv: list[str]) -> Path | None:
    """Load the config, apply the flags to it, and return its file if it has one."""
    try:
        named, words = _take_config(FLAGS.read_flags_from_files(argv[1:]))
        file, config = (None, default_config()) if named is None else _load_config(named)
        argv = [argv[0], *words]
        config_flags.DEFINE_config_dict("config", config, "A file such as configs/iawe.py.", sys_argv=argv)
        extra = FLAGS(argv)[1:]
    except (flags.Error, OSError, KeyError, AttributeError, InputError) as error:
        sys.exit(f"error: {error.args[0] if isinstance(error, KeyError) else error}")
    if extra:
        sys.exit(f"error: Unexpected argument {extra[0]!r}. Settings look like --config.data.path=DIR.")
    return file


def _take_config(words: list[str]) -> tuple[str | None, list[str]]:
    """Return the value of the last --config, and the other words."""
    named, others, remaining = None, [], iter(words)
    for word in remaining:
        flag, equals, value = word.partition("=")
        if flag in ("--config", "-config"):
            named = value if equals else next(remaining, "")
        else:
            others.append(word)
    return named, others


def _load_config(named: str) -> tuple[Path, ConfigDict]:
    file, arguments = _split_config(named)
    get_config = runpy.run_path(str(file)).get("get_config")
    config = get_config(*arguments) if get_config else None
    if not isinstance(config, ConfigDict):
        raise InputError(f"{file} needs a get_config() that returns a config, as configs/iawe.py has.")
    return file, config


def _split_config(named: str) -> tuple[Path, list[str]]:
    """Read FILE or FILE:ARGUMENT. ml_collections would split at the first colon, even a Windows drive's."""
    for colons in range(named.count(":") + 1):  # The longest name that is a file wins.
        name, *rest = named.rsplit(":", colons)
        if (file := Path(name).expanduser()).is_file():
            return file, [":".join(rest)] if rest else []
    raise InputError(f"--config={named}: There is no such file.")


def _run(config_file: Path | None) -> None:
    logging.set_verbosity(logging.WARNING)  # JAX would log its search for accelerators.
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        share = take_share(FLAGS.processes, FLAGS.process_id) if asks_to_share(FLAGS) else Share(0, 1)
        use_compilation_cache()
        workdir = FLAGS.workdir or _default_workdir(FLAGS.config.task, config_file)
        launch_share(FLAGS.config, Path(workdir), share)
    except (InputError, DivergenceError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted. A study resumes if you repeat the command.", file=sys.stderr)
        sys.exit(_INTERRUPTED)


def _default_workdir(task: str, config_file: Path | None) -> Path:
    """A study returns to its folder to resume. Other tasks take a new one, and so overwrite nothing."""
    first = Path("runs", config_file.stem if config_file else task)
    if task == "study":
        return first
    later = (Path(f"{first}-{number}") for number in itertools.count(2))
    return next(folder for folder in itertools.chain([first], later) if not any(folder.glob("*")))
