"""Heat a house for the least money, within a comfort band that is wider at night and while nobody is at home.

The heat pump has a compressor that modulates, and a second one that is either on or off. The controller sees the
prices, the weather and the band a day ahead, and stores cheap heat in the floor.
"""

import numpy as np

from mpcsolve import LinearModel, MPCController

FLOOR, ROOM = 6.0, 3.0  # heat capacities, kWh/K
TRANSFER, LOSS = 1.0, 0.2  # kW/K: from the floor to the room, and from the room to the outside
HEAT = 3.5, 4.5  # kW: from each kW that the first compressor draws, and from the second
SECOND = 1.5  # kW that the second draws
house = LinearModel.from_continuous(
    A=np.array([[-TRANSFER / FLOOR, TRANSFER / FLOOR], [TRANSFER / ROOM, -(TRANSFER + LOSS) / ROOM]]) / 3600,
    B=np.array([HEAT, [0, 0]]) / FLOOR / 3600,
    C=[0, 1],
    E=np.array([0, LOSS / ROOM]) / 3600,
    dt=3600.0,
    state_names=["floor [°C]", "room [°C]"],
    input_names=["compressor [kW]", "second stage"],
)
mpc = MPCController(
    horizon=24,
    u_min=0,
    u_max=[1.2, 1],
    integer_inputs=["second stage"],
    y_min=20,
    y_max=23,
    soft_l1=2,  # € for each kelvin and hour outside the band
    u_cost=0,
).fit(house)


def hour(t: float) -> float:
    return t / 3600 % 24


def outside(t: float) -> float:
    return -2 - 4 * np.cos(2 * np.pi * (hour(t) - 4) / 24)


def coldest(t: float) -> float:
    return 20.5 if 6 <= hour(t) <= 8 or 17 <= hour(t) <= 22 else 18.0


def warmest(t: float) -> float:
    return 23.0 if 6 <= hour(t) <= 22 else 21.5


def prices(t: float) -> list[float]:
    """In € for an hour of each input."""
    tariff = 0.42 if 7 <= hour(t) < 9 or 16 <= hour(t) < 21 else 0.18 if hour(t) < 6 else 0.28
    return [tariff, SECOND * tariff]


day = {"x0": [24, 20], "steps": 48, "p": outside, "y_min": coldest, "y_max": warmest, "preview": True}
loop = mpc.simulate(**day, u_cost=prices)
blind = mpc.simulate(**day, u_cost=loop.u_cost.mean(axis=0))
bill, otherwise = (np.sum(loop.u_cost * each.u) for each in (loop, blind))
print(f"Two days cost {bill:.2f} €, and {otherwise:.2f} € for a controller that takes the tariff to be flat.")
loop.plot("heat_pump.png")
