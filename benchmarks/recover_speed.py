"""Time and peak memory of `recover`, from a month to years, each in a new process.

    python benchmarks/recover_speed.py [--records 28:1min 280:1min 1461:1min 28:1s 280:1s 365:1s]

The tables are stand-ins: days of the shipped sample in random order, held to the cadence, with noise added
and about a sixth of the cells removed. A first call includes the imports.
Memory is the whole process's peak, with the float64 input and the result.
"""

import argparse
import json
import subprocess
import sys
import time

from memory import peak_bytes

RECORDS = ["28:1min", "280:1min", "1461:1min", "28:1s", "280:1s", "365:1s"]
BASE_DAYS = 28


def stand_in(days: int, cadence: str, seed: int):
    """Return `days` days of three channels with gaps."""
    import numpy as np
    import pandas as pd
    from gaps import all_at_once

    import npil_jax

    rng, day = np.random.default_rng(seed), pd.Timedelta(days=1) // pd.Timedelta(cadence)
    sample = npil_jax.load_sample()
    by_day = sample.to_numpy().T.reshape(sample.shape[1], -1, 1440)
    chosen = rng.choice(np.flatnonzero(np.isfinite(by_day).all(axis=(0, 2))), days)
    values = np.empty((sample.shape[1], days, day))
    for position, source in enumerate(chosen):
        values[:, position] = by_day[:, source, np.arange(day) * 1440 // day] * rng.normal(1, 0.001, day)
    values = values.reshape(len(values), -1).T
    values[all_at_once(rng, values.shape, day)] = np.nan
    index = pd.date_range("2021-01-01", periods=len(values), freq=cadence)
    return pd.DataFrame(values, index, sample.columns, copy=False)


def clocks() -> tuple[float, float]:
    return time.perf_counter(), time.process_time()


def since(start: tuple[float, float]) -> list[float]:
    return [now - then for now, then in zip(clocks(), start, strict=True)]


def measure(record: str) -> dict:
    """Recover one record in this process, and after a short one a second that is a day longer."""
    days, cadence = record.split(":")
    start = clocks()
    from npil_jax import recover

    imports = since(start)
    table, start = stand_in(int(days), cadence, 0), clocks()
    recover(table)
    first = [sum(pair) for pair in zip(imports, since(start), strict=True)]
    peak = peak_bytes()
    found = {"first": first, "peak": peak / 1e9}
    if int(days) == BASE_DAYS:
        table, start = stand_in(BASE_DAYS + 1, cadence, 1), clocks()
        recover(table)
        found["second"] = since(start)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--records", nargs="+", default=RECORDS, metavar="DAYS:CADENCE")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure(arguments.child)))
        return

    print("| days x 3 channels | cadence | call | wall s | CPU s | peak GB | against 28 days |")
    print("|--:|---|---|--:|--:|--:|---|")
    results = {}
    for record in arguments.records:
        days, cadence = record.split(":")
        command = [sys.executable, __file__, "--child", record]
        output = subprocess.check_output(command)
        now = results[record] = json.loads(output)
        (wall, cpu), base, growth = now["first"], results.get(f"{BASE_DAYS}:{cadence}"), ""
        if base and base is not now:
            growth = f"{cpu / base['first'][1]:.1f}x CPU, {now['peak'] / base['peak']:.1f}x memory"
        cells = f"{wall:.1f} | {cpu:.1f} | {now['peak']:.2f} | {growth}"
        print(f"| {days} | {cadence} | first | {cells} |", flush=True)
        if "second" in now:
            wall, again = now["second"]
            cells = f"{wall:.1f} | {again:.1f} | | {again / cpu:.2f}x CPU"
            print(f"| {BASE_DAYS + 1} | {cadence} | second | {cells} |", flush=True)


if __name__ == "__main__":
    main()
