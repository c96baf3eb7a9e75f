"""What a charger says of itself."""

from gateway.web.schemas.base import Shape


class ChargerDetails(Shape):
    charger: str
    """The charger that this connector is part of."""
    ocpp_version: str | None
    vendor: str | None
    model: str | None
    firmware: str | None
    max_kw: float
    fallback_kw: float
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
