"""The site file's duties and dispatch settings, in the optimizer's terms."""

from collections import Counter
from functools import cache

from gateway.common.bundled import CONFIG_DIR
from gateway.common.text_files import read_toml
from gateway.site.duties import forerunners
from gateway.site.model import Site
from optimizer.dispatch.aircraft import Body
from optimizer.dispatch.duties import Duty, DutyPattern
from optimizer.dispatch.energy import DRIVES, DriveModel
from optimizer.dispatch.leg_duties import DutyRules
from optimizer.dispatch.model import CostSettings, Drive
from optimizer.dispatch.ranking import Ranking

# A judgement: charging ends this long before a vehicle leaves, so the driver has time to unplug.
_UNPLUG_S = 300.0
# Lost at a stop besides the drive: hearing the order, starting up, leaving early. A judgement:
# without it, the schedule counts on energy that short stops never give.
_SLIP_S = 300.0


def duty_patterns_of(site: Site) -> list[DutyPattern]:
    patterns, names, seen = [], [], Counter[str]()
    for table in site.duties:
        seen[table.kind] += 1
        names.append(table.kind if seen[table.kind] == 1 else f"{table.kind}-{seen[table.kind]}")
    for table, name, earlier in zip(
        site.duties, names, forerunners(site.duties).values(), strict=True
    ):
        before, after = table.starts_minutes_before_departure, table.starts_minutes_after_arrival
        duty = Duty(
            id=name,
            start=60 * (-(before or 0) if after is None else after),
            minutes=table.minutes,
            energy_kwh=table.energy_kwh,
            distance_km=table.distance_km,
            payload_kg=table.payload_kg,
            kind=table.kind,
            after=tuple(names[number] for number in earlier),
        )
        wide = None if table.aircraft == "any" else table.aircraft == "wide"
        patterns.append(DutyPattern(duty, table.count, wide, from_arrival=after is not None))
    return patterns


def duty_rules_of(site: Site) -> DutyRules:
    bodies = {name: Body(body) for name, body in site.dispatch.aircraft_types.items()}
    return DutyRules(duty_patterns_of(site), bodies, site.dispatch.assume_arrivals)


def cost_settings_of(site: Site) -> CostSettings:
    dispatch = site.dispatch
    return CostSettings(
        drive_s=60 * site.drive_minutes + _SLIP_S,
        plug_cost=dispatch.plug_cost,
        late_cost_per_minute=dispatch.late_cost_per_minute,
        move_cost_per_minute=dispatch.move_cost_per_minute,
        delay_s=60 * dispatch.delay_minutes,
        unplug_s=_UNPLUG_S,
        guard_s=60 * site.policy.v2g_guard_minutes,
        drive_cost_per_km=dispatch.drive_cost_per_km,
        overrun_s=60 * dispatch.overrun_minutes,
        ranking=ranking_of(site),
    )


def ranking_of(site: Site) -> Ranking:
    learned = _learned_weights() if site.dispatch.ranking == "learned" else {}
    return Ranking(**(learned | site.dispatch.weights))


@cache
def _learned_weights() -> dict[str, float]:
    return dict(read_toml(CONFIG_DIR / "learned-ranking.toml")["dispatch"]["weights"])


def kind_of(duty: Duty, site: Site) -> str:
    if vehicle := site.fleet.get(duty.vehicle or ""):
        return vehicle.group.kind
    return duty.kind or (site.vehicles[0].kind if site.vehicles else "")


def stated_kwh(duty: Duty, site: Site) -> float:
    """The duty's energy in mild weather, before any correction."""
    if duty.energy_kwh is not None:
        return duty.energy_kwh
    return drive_of(kind_of(duty, site), site).energy_kwh(duty.distance_km or 0.0, duty.payload_kg)


def drive_of(kind: str, site: Site) -> DriveModel:
    own = site.dispatch.drives.get(kind)
    return DriveModel(**own.model_dump()) if own else DRIVES.get(kind, DRIVES["baggage_tractor"])


def pace_of(kind: str, site: Site) -> Drive:
    """One km of the way between places, with no load and in mild weather."""
    drive = drive_of(kind, site)
    return Drive(1.0, 3600 / drive.speed_kmh, drive.energy_kwh(1.0, 0.0))
