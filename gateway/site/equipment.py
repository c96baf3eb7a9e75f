"""The site file's chargers, vehicles and circuits."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway.site.base import Fraction, Name, NonNegative, Positive, Section
from gateway.site.ems import MeterSettings
from gateway.site.ocpp import ChargerOcppSettings
from optimizer.battery import WearModel

AC_MIN_AMPS = 6.0  # IEC 61851-1: the pilot signal has no value between off and 6 A
# A judgement: 32 A on one phase is 7.4 kW, and 16 A on three is 11 kW.
_MOST_SINGLE_PHASE_KW = 8
# The reference pack of the wear model: 9,000 for 60 kWh.
_PACK_COST_PER_KWH = 150
_EMERGENCY_SOC = 0.10  # usual for ground equipment, between a reserve of 15% and a cut-off of 5%

ChargerId = Annotated[str, Field(min_length=1, max_length=64)]


class ChargerGroup(ChargerOcppSettings):
    """Chargers of one model, wired alike."""

    ids: list[ChargerId] = Field(min_length=1)
    """The names that the chargers dial in with."""
    current: Literal["ac", "dc"]
    """What the charger gives the vehicle."""
    max_kw: Positive
    """The most that one connector draws from the grid."""
    min_kw: NonNegative | None = None
    """The least that it can charge at. By default 0 on DC and 6 A on AC."""
    max_discharge_kw: NonNegative = 0
    """The most that one connector gives back. 0 means that it only charges."""
    efficiency: Annotated[float, Field(ge=0.5, le=1, strict=True)] = 0.95
    """The share of energy that gets through, each way."""
    kinds: list[Name] | None = None
    """The kinds of vehicle that its plug fits. No other is sent to it. Left out, it fits all."""
    power_side: Literal["grid", "vehicle"] | None = None
    """Where a DC charger applies its limits and reads its meter: its AC input, or its DC output.
    Left out, the grid side stays within each setpoint on either kind, and one kind loses the
    share of power that `efficiency` gives."""
    connectors: Annotated[int, Field(ge=1, le=32, strict=True)] = 1
    """Connectors (EVSEs) that can run at once. With several, they are called `ID/1`, `ID/2`."""
    cabinet_kw: Positive | None = None
    """The most that all the connectors of one charger draw together."""
    phases: Literal[1, 3] | None = None
    """Phases wired. By default 1 for AC chargers of up to 8 kW, otherwise 3."""
    phase: Literal["L1", "L2", "L3"] | None = None
    """The phase of a single-phase charger. Left out, it counts against all three."""
    voltage: Positive = 230
    """Volts across each phase of the charger, for turning power into amps."""
    circuit: Name | None = None
    """The id of the circuit that feeds it."""
    place: Name | None = None
    """Where it stands, among the `[[places]]`. By default at the depot."""
    fallback_kw: NonNegative | None = None
    """Each connector's own fallback, in place of a share of the site's."""

    def fits(self, kind: str) -> bool:
        """Whether a vehicle of that kind can plug in."""
        return self.kinds is None or kind in self.kinds

    @property
    def phase_count(self) -> int:
        single = self.current == "ac" and self.max_kw <= _MOST_SINGLE_PHASE_KW
        return self.phases or (1 if single else 3)

    @property
    def lowest_kw(self) -> float:
        if self.min_kw is not None:
            return self.min_kw
        floor_kw = AC_MIN_AMPS * self.voltage * self.phase_count / 1000
        return min(floor_kw, self.max_kw) if self.current == "ac" else 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.ids:
            if not name.isprintable() or name != name.strip() or ":" in name:
                raise ValueError(
                    f"a charger cannot log in as {name!r}; use printable text with no colon "
                    "and no space at either end"
                )
        if self.kinds == []:
            raise ValueError("kinds is empty, so nothing could plug in; name a kind, or remove it")
        if self.lowest_kw > self.max_kw:
            raise ValueError(f"min_kw is above max_kw ({self.max_kw:g}); lower it")
        if self.cabinet_kw is not None and self.cabinet_kw < self.lowest_kw:
            raise ValueError(f"cabinet_kw is below min_kw ({self.lowest_kw:g}); raise it")
        if self.power_side == "vehicle" and self.current == "ac":
            raise ValueError("an AC charger limits and meters the grid side; remove power_side")
        if self.phase and self.phase_count != 1:
            raise ValueError("phase is for single-phase chargers; remove it or set phases = 1")
        if self.fallback_kw and not self.lowest_kw <= self.fallback_kw <= self.max_kw:
            raise ValueError(
                f"fallback_kw must be 0, or from {self.lowest_kw:g} to {self.max_kw:g}"
            )
        return self


class VehicleGroup(Section):
    """Vehicles of one model."""

    ids: list[Name] = Field(min_length=1)
    """The vehicles' names, which are also their id tags unless `id_tags` gives others."""
    id_tags: dict[Name, Annotated[list[Name], Field(min_length=1)]] = {}
    """Id tags or ISO 15118 vehicle ids, by vehicle: `{ TUG01 = ["04A1B2C3"] }`."""
    kind: Name = "vehicle"
    """What it does. Duties ask for a kind."""
    capacity_kwh: Positive
    """The battery's usable capacity."""
    chemistry: Literal["lfp", "nmc"] = "lfp"
    """The cell chemistry, for the wear model."""
    pack_cost: Positive | None = None
    """What a new battery costs. By default 150 for each kWh."""
    resale_value: NonNegative = 0
    """What the worn battery sells for."""
    cycle_life: Positive | None = None
    """Cycles at 80% depth until 80% of the capacity is left. By default the chemistry's."""
    wear_cost_per_kwh: NonNegative | None = None
    """A flat cost on each kWh in or out, in place of the whole wear model."""
    max_kw: Positive | None = None
    """The most that the vehicle takes, if that is less than its chargers give."""
    max_discharge_kw: NonNegative | None = None
    """The most that it gives back. 0 keeps it out of V2G."""
    reserve_soc: Fraction = 0.15
    """The operational reserve. Below it the vehicle takes no new duty, and charges at once."""
    emergency_soc: Fraction | None = None
    """Below this it is called in to a charger, even from a duty. By default two thirds of the
    reserve, and at most 0.10."""
    cut_off_soc: Fraction | None = None
    """Where the vehicle stops itself; an alarm asks for a tow. By default half of the emergency
    tier."""
    v2g_min_soc: Fraction = 0.30
    """It never discharges below this, nor below `reserve_soc`."""
    target_soc: Fraction = 0.80
    """What it should leave with, unless a duty or the vehicle asks otherwise."""
    max_soc: Fraction = 0.90
    """Charging stops here, whatever is asked."""
    taper_soc: Fraction = 0.80
    """Where charging starts to slow; 1.0 for never."""
    max_temperature_c: Annotated[float, Field(gt=0, le=100, strict=True)] = 55
    """A battery hotter than this is neither charged nor discharged."""
    usual_stay_minutes: Positive = 240
    """How long it stays plugged in, until something better is known."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("reserve_soc", "v2g_min_soc", "target_soc"):
            if key in self.model_fields_set and getattr(self, key) > self.max_soc:
                raise ValueError(
                    f"{key} is above max_soc ({self.max_soc:g}); lower it or raise max_soc"
                )
        if self.reserve_soc > min(self.target_soc, self.max_soc):
            raise ValueError("reserve_soc is above target_soc or max_soc; lower it")
        if not self.tow_soc <= self.call_in_soc <= self.reserve_soc:
            raise ValueError(
                f"cut_off_soc ({self.tow_soc:.3g}), emergency_soc ({self.call_in_soc:.3g}) and "
                f"reserve_soc ({self.reserve_soc:g}) must rise in that order; set all three"
            )
        if self.resale_value >= self.new_pack_cost:
            raise ValueError("resale_value must be below pack_cost; lower it")
        if strangers := sorted(set(self.id_tags) - set(self.ids)):
            raise ValueError(f"id_tags names {strangers[0]!r}, which is not in ids; add it there")
        return self

    @property
    def new_pack_cost(self) -> float:
        return self.pack_cost or _PACK_COST_PER_KWH * self.capacity_kwh

    @property
    def wear(self) -> WearModel:
        return WearModel(
            self.capacity_kwh,
            self.new_pack_cost,
            self.resale_value,
            self.cycle_life,
            self.chemistry,
            self.wear_cost_per_kwh,
        )

    @property
    def call_in_soc(self) -> float:
        share_soc = round(self.reserve_soc * 2 / 3, 9)
        usual_soc = max(min(_EMERGENCY_SOC, share_soc), self.cut_off_soc or 0.0)
        return usual_soc if self.emergency_soc is None else self.emergency_soc

    @property
    def tow_soc(self) -> float:
        return self.call_in_soc / 2 if self.cut_off_soc is None else self.cut_off_soc

    @property
    def v2g_floor_soc(self) -> float:
        return max(self.v2g_min_soc, self.reserve_soc)

    @property
    def usual_target_soc(self) -> float:
        return min(self.target_soc, self.max_soc)


class Circuit(Section):
    """A transformer, panel or feeder between the site's connection and some chargers."""

    id: Name
    """The name that chargers and other circuits refer to."""
    parent: Name | None = None
    """The circuit that feeds this one. Left out, the site's connection does."""
    limit_kw: Positive | None = None
    """The most that it may carry, either way."""
    limit_amps: Positive | None = None
    """The most that each phase may carry, either way, after any derating."""
    voltage: Positive = 230
    """Volts from each phase to neutral."""
    other_load_kw: NonNegative = 0
    """The most that anything but the chargers draws here. Used when no meter says better."""
    meter: MeterSettings | None = None
    """The circuit's own meter, written like `[meter]`."""

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.limit_kw is None and self.limit_amps is None:
            raise ValueError("a circuit needs a limit; add limit_kw or limit_amps")
        return self
