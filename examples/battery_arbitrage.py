"""Buy power when it is cheap and sell it when it is dear, with a battery of 2 MWh.

The cost is money and nothing else, so each step is a linear program. The grid's operator limits the feed-in every
morning, and wants half of the battery in reserve on the second evening.
"""

import numpy as np

from mpcsolve import LinearModel, MPCController

EFFICIENCY = 0.95  # each way
WEAR = 8.0  # € for each MWh that is sold
battery = LinearModel(
    A=1,
    B=[[EFFICIENCY, -1 / EFFICIENCY]],
    dt=3600.0,
    state_names=["stored [MWh]"],
    input_names=["buying [MW]", "selling [MW]"],
)
mpc = MPCController(horizon=24, u_min=0, u_max=0.5, x_min=0.2, x_max=2, u_cost=0).fit(battery)

# A row for each hour of three days, and of a fourth for the last plans to look into. Prices are in €/MWh.
hour = np.arange(96)
day = [78, 72, 68, 66, 69, 80, 105, 132, 121, 92, 64, 41, 28, 24, 35, 58, 88, 126, 168, 181, 149, 118, 98, 85]
price = np.tile(day, 4) * np.repeat([1.0, 1.15, 0.7, 1.0], 24)
is_morning = (hour % 24 >= 6) & (hour % 24 < 12)
most = np.column_stack([np.full(96, 0.5), np.where(is_morning, 0.25, 0.5)])
reserve = np.where((hour >= 41) & (hour <= 48), 1.0, 0.2)

# Row k of x_min is for the end of hour k.
loop = mpc.simulate([0.2], steps=72, u_cost=np.column_stack([price, WEAR - price]), u_max=most, x_min=reserve[1:])
print(f"In three days the battery earns {-loop.cost:.0f} € and sells {loop.u[:, 1].sum():.1f} MWh.")
loop.plot("battery_arbitrage.png")
