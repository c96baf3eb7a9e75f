"""The `[openadr]`, `[ieee2030_5]` and `[[programs]]` sections."""

from datetime import date
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from gateway.site.base import Name, NonNegative, Positive, Secret, Section, SitePath, is_web_address


def _web_address(text: str) -> str:
    if not is_web_address(text):
        raise ValueError('write a whole address, such as "https://vtn.example.com/path"')
    parts = urlsplit(text)
    if parts.username is not None or parts.query or parts.fragment:
        raise ValueError("leave the user name, the password and any ? or # part out of the address")
    return text.rstrip("/")


Url = Annotated[str, AfterValidator(_web_address)]
Days = Annotated[int, Field(ge=1, le=45, strict=True)]


class OpenAdrSettings(Section):
    """The link to the utility's OpenADR server (the VTN)."""

    url: Url
    """The VTN's base address. For 2.0b it usually ends in `/OpenADR2/Simple/2.0b`."""
    ven_name: Name
    """The name that the utility gave this depot."""
    version: Literal["2.0b", "3.0", "3.1"] = "2.0b"
    """The version that the VTN speaks."""
    ven_id: Name | None = None
    """The VEN id, if the utility issued one in advance (2.0b)."""
    targets: tuple[Name, ...] = ()
    """The resource, group, party and asset ids that mean this depot. Events aimed at other ids
    are declined. If empty, only an event aimed at another VEN is."""
    resource_id: Name = "depot"
    """The name of the site in reports."""
    poll_seconds: Annotated[float, Field(ge=0.1, le=3600, strict=True)] | None = None
    """How often to ask for events. By default as the VTN requests, or every 10 s."""
    certificate: SitePath | None = None
    """A PEM file with the depot's certificate, for mutual TLS and signatures."""
    key: SitePath | None = None
    """A PEM file with its private key, not encrypted."""
    ca_file: SitePath | None = None
    """A PEM file with the authority that signs the VTN's certificate. By default, the system's."""
    sign_messages: bool = False
    """Put an XML signature on each message (2.0b high security)."""
    vtn_fingerprint: Annotated[str, Field(min_length=20, max_length=95)] | None = None
    """If given, every 2.0b reply must be signed by the certificate with this fingerprint: the
    last 10 bytes of its SHA-256 digest, or all 32, in hex."""
    client_id: Name | None = None
    """The OAuth client id (3.0 and 3.1)."""
    client_secret: Secret | None = None
    """The OAuth client secret."""
    token_url: Url | None = None
    """Where tokens are issued. By default `/auth/token` under `url`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together; give both or neither")
        if self.sign_messages and not self.certificate:
            raise ValueError("sign_messages needs certificate and key; add them")
        if (self.client_id is None) != (self.client_secret is None):
            raise ValueError("client_id and client_secret go together; give both or neither")
        if self.version == "2.0b" and (self.client_id or self.token_url):
            raise ValueError('OAuth belongs to OpenADR 3; set version = "3.0" or "3.1"')
        if self.version != "2.0b" and (self.sign_messages or self.vtn_fingerprint):
            raise ValueError("XML signatures belong to 2.0b; remove those keys, or the version")
        return self


class Ieee20305Settings(Section):
    """The link to an IEEE 2030.5 server. It needs the `ieee2030-5` extra."""

    url: Url
    """The server's device capability address, which usually ends in `/dcap`."""
    certificate: SitePath
    """A PEM file with the depot's certificate. The device's LFDI follows from it."""
    key: SitePath
    """A PEM file with its private key, not encrypted."""
    ca_file: SitePath
    """A PEM file with the authority that signs the server's certificate."""
    check_hostname: bool = True
    """Turn off for a server whose certificate, as the standard allows, names no host."""


class ProgramSettings(Section):
    """The terms of one demand-response program, and what its signals mean."""

    name: Name
    """Shown beside its events."""
    match: Name | None = None
    """The 2.0b market context, the OpenADR 3 program id, or `ieee2030.5`. Leave it out to match
    every event that no other program does. Events that match no program are declined."""
    participation: Literal["auto", "always", "never"] = "auto"
    """`auto` takes part when the fleet can deliver and it pays. Use `always` for a mandatory
    program."""
    payment_per_kwh: NonNegative | None = None
    """Paid for each kWh below the baseline. If no payment is given, no event is declined for
    its cost."""
    payment_per_kw: NonNegative | None = None
    """Paid once an event for each kW of mean reduction, up to the kW promised."""
    penalty_per_kwh: NonNegative = 0
    """Charged for each kWh promised and not delivered."""
    boundary: Literal["site", "fleet"] = "site"
    """Whether dispatch signals and baselines concern the site's meter or the chargers alone."""
    setpoint: Literal["cap", "target"] = "cap"
    """Whether a power setpoint is the most to draw, or the power to hold."""
    allow_export: bool = True
    """Whether an event may take the site below zero, as far as `export_limit_kw`."""
    shed_sign: Literal["negative", "positive", "either"] = "either"
    """The sign of a LOAD_DISPATCH delta that means less load. With `either`, both do."""
    delta_from: Literal["baseline", "present"] = "baseline"
    """What a delta, a multiplier or a level changes: the load there would have been, or the
    load as the event starts."""
    power_unit: Literal["W", "kW", "MW"] = "kW"
    """The unit of a power signal that names none."""
    price_unit: Literal["per_kwh", "per_mwh"] = "per_kwh"
    """The unit of a price that names none."""
    level_kw: tuple[Positive, Positive, Positive] | None = None
    """The kW to shed at SIMPLE levels 1, 2 and 3. By default level 1 halves charging, level 2
    stops it, and level 3 also discharges what the fleet can spare."""
    bid_load_sheds: bool = False
    """BID_LOAD is the kW to shed, not a repeat of the bid."""
    control_setpoint_is_kw: bool = False
    """CONTROL_SETPOINT and x-loadControlSetpoint are power setpoints."""
    act_on_tests: bool = False
    """Change power for test events too. Otherwise they are only answered."""
    baseline: Literal["average", "high_x_of_y", "firm"] = "average"
    """`average` is the mean of recent similar days (10-in-10), `high_x_of_y` the mean of the
    highest of them, and `firm` a fixed level."""
    baseline_days: Days = 10
    """How many business days are looked at (Y)."""
    baseline_high_days: Days = 4
    """How many of them count under `high_x_of_y` (X)."""
    baseline_weekend_days: Days = 4
    """How many days are looked at for an event on a weekend or a holiday."""
    baseline_weekend_high_days: Days = 2
    """How many of those count under `high_x_of_y`."""
    baseline_lookback_days: Annotated[int, Field(ge=1, le=60, strict=True)] = 45
    """How far back similar days may lie."""
    firm_kw: NonNegative | None = None
    """The level of a `firm` baseline."""
    adjustment: Literal["ratio", "additive", "none"] = "ratio"
    """How the load before the event corrects the baseline."""
    adjustment_hours: tuple[NonNegative, NonNegative] = (4, 1)
    """The adjustment looks at the time between these hours before the event."""
    adjustment_range: tuple[NonNegative, Positive] = (0.8, 1.2)
    """The least and the most that a ratio may be."""
    holidays: tuple[date, ...] = ()
    """Dates that count as weekend days."""

    @property
    def pays(self) -> bool:
        return self.payment_per_kwh is not None or self.payment_per_kw is not None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.baseline == "firm") != (self.firm_kw is not None):
            raise ValueError('baseline = "firm" and firm_kw go together; give both or neither')
        if self.baseline == "high_x_of_y" and (
            self.baseline_high_days > self.baseline_days
            or self.baseline_weekend_high_days > self.baseline_weekend_days
        ):
            raise ValueError("more days count than are looked at; lower the high_days keys")
        if not 24 >= self.adjustment_hours[0] > self.adjustment_hours[1]:
            raise ValueError("write adjustment_hours earliest first and within a day, as [4, 1]")
        if not self.adjustment_range[0] <= 1 <= self.adjustment_range[1]:
            raise ValueError("adjustment_range must hold 1, as [0.8, 1.2] does")
        if self.level_kw and list(self.level_kw) != sorted(self.level_kw):
            raise ValueError("level_kw must not fall from one level to the next")
        return self
