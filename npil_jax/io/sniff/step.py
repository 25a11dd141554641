"""Choose the one step of sensors that each keep their own time."""

from collections.abc import Sequence
from statistics import median_high

import numpy as np

from npil_jax.errors import InputError
from npil_jax.io.apply.grid import Timed
from npil_jax.io.log import MISFIT, Guess, Log
from npil_jax.meters.cadence import describe_step, parse_cadence
from npil_jax.meters.paces import ROWS_FOR_A_PACE, SLOWER, choose_step, even_step, pace_doubts
from npil_jax.wording import flag


def guess_step(sensors: Sequence[Timed]) -> Guess:
    """Guess the finest step if it keeps every stamp, or else the middle one, but none that cuts energy."""
    enough = min(ROWS_FOR_A_PACE, max(len(sensor.ticks) for sensor in sensors))
    timed = [sensor for sensor in sensors if len(sensor.ticks) >= enough]
    steps, own_doubts = zip(*(choose_step(sensor.ticks, sensor.channels) for sensor in timed), strict=True)
    finest = min(steps)
    is_exact = len({*steps}) == 1 or not any((np.diff(sensor.ticks) % finest).any() for sensor in timed)
    paces = [channel.pace for sensor in sensors for channel in sensor.channels]
    step = finest if is_exact else median_high(steps)
    step = longest if (longest := max(pace.longest for pace in paces)) > SLOWER * step else step
    doubts = [line for own, lines in zip(steps, own_doubts, strict=True) if own == step for line in lines]
    if set(steps) != {step}:
        listed = ", ".join(map(describe_step, sorted({*steps, step})))
        doubts += [
            f"The channels report every {listed}; all are read at {describe_step(step)}.",
            *pace_doubts(paces, step),
        ]
    evidence = " ".join(list(dict.fromkeys(doubts))[:3]) or "The readings keep this step."
    return Guess(describe_step(step), evidence, bool(doubts), "cadence")


def check_step(sensors: Sequence[Timed], step: int, log: Log) -> None:
    """Refuse a stated step if the table or a channel's energy keeps a longer one, and warn of a shorter."""
    paces = (channel.pace for sensor in sensors for channel in sensor.channels)
    of_energy = max((pace.longest for pace in paces if pace.longest <= SLOWER * pace.finest), default=0)
    of_rows = min(even_step(sensor.ticks) * (len(sensor.ticks) >= ROWS_FOR_A_PACE) for sensor in sensors)
    if (own := max(of_energy, of_rows)) > SLOWER * step:
        raise InputError(
            f"{MISFIT} step of {describe_step(step)}: its readings come every {describe_step(own)}."
        )
    if 0 < SLOWER * of_rows < step and SLOWER * parse_cadence(guess_step(sensors).value) < step:
        log.warn(
            f"The readings come every {describe_step(of_rows)}, and are combined to the layout's step of "
            f"{describe_step(step)}. To ask for that, give {flag('cadence')}."
        )
