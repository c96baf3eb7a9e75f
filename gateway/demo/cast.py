"""The demo's vehicles: where each one parks, how it arrives and how long it stays."""

from typing import NamedTuple


class Regular(NamedTuple):
    charger: str
    vehicle: str
    soc: float
    stay_minutes: int


# The pushback tractors have hours to spare, and so can lend energy. The loaders have less.
CAST = (
    Regular("V2G1", "PUSH1", 0.46, 300),
    Regular("V2G2", "PUSH2", 0.52, 330),
    Regular("V2G3", "PUSH3", 0.49, 360),
    Regular("DC1", "CARGO1", 0.32, 100),
    Regular("DC2", "CARGO2", 0.38, 90),
    Regular("AC1", "BELT1", 0.40, 180),
    Regular("AC2", "BELT2", 0.45, 180),
)
