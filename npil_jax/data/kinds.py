"""What a channel measures, which decides how it is binned and filled."""

from typing import Literal

# level: W or V at an instant. energy: Wh used in each interval. register: a running total.
Kind = Literal["level", "energy", "register"]
