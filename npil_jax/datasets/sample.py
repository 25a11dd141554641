"""The real meter data that ships inside the package."""

from pathlib import Path

import pandas as pd

SAMPLE_PATH = Path(__file__).with_name("household_28d.csv.gz")
SAMPLE_CREDIT = (
    "Hebrail and Berard, Individual Household Electric Power Consumption, UCI, doi:10.24432/C58K54, CC BY 4.0"
)


def load_sample() -> pd.DataFrame:
    """Open the sample: 28 days of one French home at 1 min, with a real 55-hour outage.

    Credit: Hebrail and Berard, UCI, doi:10.24432/C58K54, CC BY 4.0.

    Returns:
        Active power (W), apparent power (VA) and voltage (V) by local time, with NaN for gaps.
        `attrs["units"]` holds those units.
    """
    frame = pd.read_csv(SAMPLE_PATH, index_col=0, parse_dates=True)
    frame.attrs["units"] = {"active_power": "W", "apparent_power": "VA", "voltage": "V"}
    return frame
