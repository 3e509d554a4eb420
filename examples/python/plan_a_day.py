"""Plan a day for a small town on a night tariff. Give a folder as the argument to have the report written there."""

import sys
from pathlib import Path

import pandas as pd

import watermaster

network = Path(__file__).parents[1] / "container" / "network.inp"
prices = pd.Series({"00:00": 0.08, "07:00": 0.21, "23:00": 0.08}, name="EUR/kWh")

result = watermaster.plan(network, tariff=prices, min_pressure=20, max_starts=4, end="baseline", rounds=1, workers=2)

print(result)
print(result.setpoints)
print(result.tank_levels.resample("3h").first().round(2))
if len(sys.argv) > 1:
    result.write(sys.argv[1])
