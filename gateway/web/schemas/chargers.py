"""What a charger says of itself, its messages, and the chargers that were turned away."""

from typing import Literal

from gateway.web.schemas.base import Shape, Time


class Setting(Shape):
    name: str
    """A key of OCPP 1.6, or `Component.Variable` on 2.x."""
    value: str


class ChargerDetails(Shape):
    charger: str
    """The charger that this connector is part of."""
    ocpp_version: str | None
    vendor: str | None
    model: str | None
    firmware: str | None
    max_kw: float
    fallback_kw: float
    kinds: list[str] | None
    """The kinds of vehicle that its plug fits. Null means all."""
    profile_writes_today: int
    rate_units: list[str]
    """`A`, `W` or both. This and the next two are what the charger says, if it does."""
    max_periods: int | None
    max_stack_level: int | None
    clock_skew_seconds: float
    """How far its clock is ahead of the gateway's."""
    station_kw: float | None
    """The last total that a charger with several connectors gave."""
    meter_interval_seconds: float | None
    """This and the next are the meter settings in force, as far as the charger says."""
    measurands: list[str]
    workarounds: list[str]
    """What the gateway has learned to do for this charger, each as a sentence."""
    settings: list[Setting]
    """Those that it has stated or accepted since the gateway started, with secrets masked."""


class ChargerMessage(Shape):
    time: Time
    direction: Literal["in", "out"]
    """`in` is from the charger."""
    kind: Literal["call", "result", "error"]
    action: str | None
    """For an answer, that of its call."""
    text: str
    """The frame, with `***` for whatever may be a secret."""


class ChargerMessages(Shape):
    charger: str
    messages: list[ChargerMessage]
    """The newest first."""


class UnknownCharger(Shape):
    id: str
    """As it was dialled. Anyone who reaches the port can choose it."""
    known: bool
    """The id is in the site file, but its credentials or its OCPP version were refused."""
    address: str
    first_seen: Time
    last_seen: Time
    attempts: int
    ocpp_version: str | None
    """The newest that it offers and the gateway speaks."""
    reason: str
    """Why it was turned away, and what to do."""
    lines: str
    """TOML for the end of the site file. It is empty if no new lines can admit it."""


class UnknownChargers(Shape):
    chargers: list[UnknownCharger]
