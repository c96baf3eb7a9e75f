"""The site file's `[billing]` table: what a tariff record cannot say."""

from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from gateway.site.base import Name, NonNegative, Section, SitePath
from gateway.site.holidays import holiday_dates


def _month(text: str) -> str:
    year, _, month = text.partition("-")
    if not (len(year) == 4 and year.isdecimal() and month in [f"{m:02d}" for m in range(1, 13)]):
        raise ValueError(f'write the month as "2026-08", not {text!r}')
    return text


def _holiday(given: object) -> object:
    text = given.isoformat() if isinstance(given, date) else given
    if isinstance(text, str):
        holiday_dates(text)
    return text


Month = Annotated[str, AfterValidator(_month)]
Holiday = Annotated[str, BeforeValidator(_holiday)]
WindowMinutes = Literal[5, 10, 15, 20, 30, 60]


class BillingCalendar(Section):
    """The keys that a typed tariff shares with `[billing]`, where they take precedence."""

    billing_day: Annotated[int, Field(ge=1, le=31, strict=True)] | None = None
    """The day of the month on which a billing period starts. By default the first."""
    holidays: list[Holiday] | None = None
    """Days billed like a weekend: `"2026-04-03"`, `"Dec 25"`, `"last Monday of May"`, or all the
    public holidays of a place, such as `"US"` or `"DE-BY"`."""
    holidays_move: Literal["never", "sunday-to-monday", "nearest-weekday"] | None = None
    """Whether a yearly date such as `"Dec 25"` is also kept on a weekday when it falls on a
    weekend. By default never."""
    power_factor: Annotated[float, Field(ge=0.3, le=1, strict=True)] | None = None
    """The site's kW for each kVA at its peak, for a demand charge in kVA. By default 1, with a
    warning."""


class BillingSettings(BillingCalendar):
    """The account's own terms, beside the tariff."""

    earlier_peaks_kw: dict[Month, NonNegative | dict[Name, NonNegative]] = Field(default={})
    """Peaks from bills, for a ratchet, a yearly peak or the month in progress:
    `{ "2026-08" = 640 }`, or by demand charge,
    `{ "2026-08" = { "any time" = 640, "period 2" = 580 } }`."""
    tariff_label: str | None = None
    """The label of the account's rate, where the URDB file holds several."""
    coincident_hours: str | None = None
    """When the grid's monthly peak may fall, for a URDB record's coincident rates:
    `"16:00-19:00"`."""
    window_minutes: WindowMinutes | None = None
    """The length of every demand window, in place of the tariff's."""
    window: Literal["block", "moving"] | None = None
    """Whether every demand window is fixed to the clock or moves in 5-minute steps, in place of
    the tariff's. A URDB record means `block`."""
    prices: SitePath | None = None
    """A file of energy prices by time. Where it has none, the tariff's rates apply."""
    prices_add_to_tariff: bool = False
    """Those prices come on top of the tariff's energy rates, and not in their place."""
    prices_pay_export: bool = False
    """Export earns those prices too."""
