"""Power over time, and money."""

from gateway.web.schemas.base import Shape, Time


class Step(Shape):
    """Mean power over some time."""

    start: Time | None
    end: Time | None
    site_kw: float | None
    other_kw: float | None
    """The site without the chargers."""


class Price(Shape):
    start: Time | None
    end: Time | None
    per_kwh: float | None


class Ask(Shape):
    """What an accepted event asks: kW for a bound on power, or else a price."""

    event: str
    term: str
    start: Time | None
    end: Time | None
    value: float | None


class Sample(Shape):
    time: Time | None
    site_kw: float | None
    other_kw: float | None


class Power(Shape):
    recent: list[Sample]
    """Each second of the last ten minutes."""
    past: list[Step]
    """The last 24 hours by quarter hour. One that was hardly metered is left out."""
    planned: list[Step]
    prices: list[Price]
    """The tariff's, without events."""
    asks: list[Ask]


class Figure(Shape):
    amount: float | None
    """Null when it is not known."""
    method: str
    """How it is estimated, or why it cannot be."""


class Money(Shape):
    month: str
    start: Time | None
    end: Time | None
    """Of the billing period. An export with these two covers what the figures do."""
    currency: str
    computed: Time | None
    metered_share: float
    """Of the billing period so far."""
    bill_so_far: Figure
    bill_forecast: Figure
    wear: Figure
    v2g_income: Figure
    saving: Figure
    """In shadow mode, what control would have saved, as `depot-gateway savings` last found."""
    saving_until: Time | None
    """Where that replay ends. Null if the saving is not from one."""
