"""A day on a two-bus network: generators, solar, a battery and flexible loads, with prices."""

import cvxpy as cp
import numpy as np

from coblock import Block, Equals, Session

HOURS = np.arange(24)
DEMAND = 60 + 35 * np.exp(-((HOURS - 19) ** 2) / 8) + 15 * np.exp(-((HOURS - 8) ** 2) / 6)
SUNLIGHT = np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0)


def generator(bus, price, most, ramp):
    power = cp.Variable(24, nonneg=True)
    cost = price * cp.sum(power) + 0.1 * cp.sum_squares(power)
    return Block(cost, [power <= most, cp.abs(cp.diff(power)) <= ramp], {bus: power})


def solar(bus, forecast):
    power = cp.Variable(24, nonneg=True)
    return Block(0, [power <= forecast], {bus: power})


def battery(bus, energy, rate):
    charge, discharge = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
    level = energy / 2 + cp.cumsum(0.95 * charge - discharge / 0.95)
    limits = [
        charge <= rate,
        discharge <= rate,
        level >= 0,
        level <= energy,
        level[-1] >= energy / 2,
    ]
    return Block(cp.sum(discharge), limits, {bus: discharge - charge})


def flexible_load(bus, energy, rate, hours):
    draw = cp.Variable(24, nonneg=True)
    return Block(0, [cp.sum(draw) == energy, draw <= rate * hours], {bus: -draw})


def line(one, other, limit):
    flow = cp.Variable(24)
    return Block(0.01 * cp.sum_squares(flow), [cp.abs(flow) <= limit], {one: -flow, other: flow})


forecast = cp.Parameter(24, value=50 * SUNLIGHT)
devices = {
    "hydro": generator("valley", price=15, most=80, ramp=10),
    "gas": generator("town", price=55, most=60, ramp=30),
    "solar": solar("town", forecast),
    "battery": battery("town", energy=60, rate=15),
    "cars": flexible_load("town", energy=70, rate=14, hours=(HOURS < 7) | (HOURS > 18)),
    "pumps": flexible_load("valley", energy=100, rate=10, hours=HOURS >= 0),
    "line": line("valley", "town", limit=65),
}
buses = {"valley": Equals(0), "town": Equals(DEMAND)}

with Session(devices) as session:
    sunny = session.solve(buses)
    forecast.value = 15 * SUNLIGHT  # clouds: solve again, from the last answer
    cloudy = session.solve(buses)

print(f"sunny:  {sunny}\ncloudy: {cloudy}")
print("hour  valley price  town price  battery  town price if cloudy")
for hour in HOURS:
    valley, town = sunny.prices["valley"][hour], sunny.prices["town"][hour]
    stored, clouded = sunny.values["town"]["battery"][hour], cloudy.prices["town"][hour]
    print(f"{hour:4} {valley:13.2f} {town:11.2f} {stored:z8.1f} {clouded:21.2f}")
