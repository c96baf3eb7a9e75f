"""Every kind of alarm, with its severity. `make docs` writes docs/alarms.md from this table."""

from typing import Literal, NamedTuple, get_args

Severity = Literal["critical", "warning", "info"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
"""The worst first."""


class AlarmKind(NamedTuple):
    """What the alarms of one kind mean. Each alarm's own message has the details."""

    severity: Severity
    subject: str
    cause: str
    remedy: str


# The severities are a judgement. Critical: work will be missed, a limit is passed or control is
# impaired, unless somebody acts now. Warning: the depot copes, at a cost. Info: it can wait.
KINDS = {
    "battery_fault": AlarmKind(
        "critical",
        "Vehicle",
        "Its battery [reports overheat or a fault](fleet-feeds.md#battery-health), so it gets no "
        "power and no work",
        "Have it inspected",
    ),
    "battery_hot": AlarmKind(
        "critical",
        "Vehicle",
        "Its battery is too hot to charge",
        "Let it cool, and have it inspected if it does not",
    ),
    "duty_at_risk": AlarmKind(
        "critical",
        "Kind of vehicle",
        "No vehicle is free and charged for a duty of the next half hour, or none has started one",
        "Plug in idle vehicles, call the driver, or move the duty",
    ),
    "internal": AlarmKind(
        "critical",
        "Part of the gateway",
        "It failed, and is being started again",
        "Report it, with the log",
    ),
    "meter": AlarmKind(
        "critical",
        "Meter",
        "It is silent, frozen or impossible, so the chargers behind it share their fallback",
        "Check the meter and its network",
    ),
    "overload": AlarmKind(
        "critical",
        "`site`",
        "The base load alone is over the import limit",
        "Shed load in the building",
    ),
    "port": AlarmKind(
        "critical",
        "Server",
        "It cannot open its port, and the gateway runs without it",
        "Stop whatever uses the port, or choose another",
    ),
    "utility_limit": AlarmKind(
        "critical",
        "`site`",
        "The site passes a utility's limit, whatever the chargers do",
        "Shed load, or curtail generation",
    ),
    "vehicle_emergency": AlarmKind(
        "critical", "Vehicle", "It is nearly empty", "Send it to a charger at once"
    ),
    "vehicle_short": AlarmKind(
        "critical",
        "Vehicle, or else connector",
        "It will lack energy when it is needed",
        "Lift what holds it back, move it to another charger, or give its work to another",
    ),
    "vehicle_stranded": AlarmKind(
        "critical", "Vehicle", "It is at its cut-off", "Tow it to a charger"
    ),
    "back_end": AlarmKind(
        "warning",
        "`refused` or `stranded`",
        "The back end refused chargers' messages, or was taken out while some waited",
        "See [back ends](back-end.md#while-the-back-end-is-away)",
    ),
    "battery_cold": AlarmKind(
        "warning", "Vehicle", "Its battery reports cold, so it gets no power", "Warm it up"
    ),
    "charger_disobeys": AlarmKind(
        "warning",
        "Connector",
        "It refuses or passes its setpoint, so the others give way",
        "Check its smart charging settings, or reset it",
    ),
    "charger_fault": AlarmKind(
        "warning",
        "Connector",
        "It reports a fault. The message has its error code, vendor code and text",
        "Use another charger, and have it looked at",
    ),
    "charger_offline": AlarmKind(
        "warning", "Charger", "It has been away for a minute", "Check its power and network"
    ),
    "charger_station_fault": AlarmKind(
        "warning",
        "Charger",
        "It reports a fault of the whole charger, and not of one connector",
        "Use another charger, and have it looked at",
    ),
    "charger_timing": AlarmKind(
        "warning",
        "Charger",
        "Its leases cannot be timed",
        "Set [its clock](chargers.md#clocks)",
    ),
    "charger_waiting": AlarmKind(
        "warning",
        "Connector",
        "A vehicle is plugged in, and its session does not start",
        "[Start it](chargers.md#vehicles-that-need-a-start), or plug it in again",
    ),
    "charger_wiring": AlarmKind(
        "warning",
        "Charger",
        "What it says of its wiring contradicts the site file",
        "Correct the one that is wrong",
    ),
    "clock": AlarmKind(
        "warning",
        "`host`",
        "[The host's clock](store.md#the-hosts-clock) is behind",
        "Check its time service",
    ),
    "duty_late": AlarmKind(
        "warning",
        "Duty",
        "It is forecast to start late",
        "Free or charge a vehicle, or move the duty",
    ),
    "feed_silent": AlarmKind(
        "warning",
        "Feed",
        "It has [brought nothing new](flight-sources.md#a-silent-feed) for too long, so flights "
        "may be out of date",
        "Ask its provider, and check the flights by hand meanwhile",
    ),
    "link_down": AlarmKind(
        "warning",
        "Link",
        "A server or device does not answer, or refuses the gateway",
        "Check the address, the credentials and the network",
    ),
    "meter_wiring": AlarmKind(
        "warning",
        "Meter",
        "It is said to include the chargers, and does not move when they do",
        "Set `includes_chargers = false`, or check its point and scale",
    ),
    "no_fallback": AlarmKind(
        "warning",
        "Connector",
        "It has not stored its fallback, and may run at full power without the gateway",
        "Enable smart charging on it",
    ),
    "planner": AlarmKind(
        "warning",
        "`solver`",
        "No new plan can be made, so charging may cost more",
        "Check the host's memory and load, and the log",
    ),
    "schedule_failed": AlarmKind(
        "warning",
        "`fleet`",
        "The fleet schedule failed, and a greedy rule gives out the duties",
        "Check the host's memory and load, and the log",
    ),
    "site_file": AlarmKind(
        "warning",
        "Part of the site file",
        "A change was refused, or needs a restart",
        "Mend it and [reload](operations.md#reload), or restart",
    ),
    "store": AlarmKind(
        "warning",
        "`writes`, `unread` or `damaged`",
        "[The disk fails](store.md#when-the-disk-fails)",
        "Check its free space and permissions",
    ),
    "utility_events": AlarmKind(
        "warning",
        "`count`",
        "So many events are coming that more are ignored",
        "Tell the utility",
    ),
    "vehicle_silent": AlarmKind(
        "warning",
        "Vehicle",
        "It has work, and its charge is unknown or ten minutes old",
        "Check its telemetry, or plug it in",
    ),
    "bad_message": AlarmKind(
        "info",
        "Sender",
        "A message from the broker cannot be used",
        "Correct [what is sent](fleet-feeds.md)",
    ),
    "feed_refused": AlarmKind(
        "info",
        "Feed",
        "A message cannot be used, or only in part, and is [set aside]"
        "(flight-sources.md#messages-that-are-set-aside)",
        "Read why, and tell its provider",
    ),
    "charger_clock": AlarmKind(
        "info",
        "Charger",
        "Its clock is off, so its leases are timed another way",
        "Set [its clock](chargers.md#clocks)",
    ),
    "charger_metering": AlarmKind(
        "info",
        "Charger",
        "Its meter values are slow, missing or in doubt",
        "Check [its meter settings](chargers.md#meter-values)",
    ),
    "orders_ignored": AlarmKind(
        "info",
        "Kind of vehicle",
        "Its drivers do not follow their orders, so nothing is saved on it",
        "Check that the orders reach them",
    ),
    "unknown_aircraft": AlarmKind(
        "info",
        "`aircraft_types`",
        "A flight's aircraft type is not known, and counts as narrow",
        "Add it to `aircraft_types` under `[dispatch]`",
    ),
    "unlinked_arrival": AlarmKind(
        "info",
        "`assume_arrivals`",
        "An arrival is linked to no departure, so its work may be "
        "[planned twice](fleet.md#arrivals-and-departures)",
        "Have the feed link them, or set `assume_arrivals = false`",
    ),
    "unknown_stand": AlarmKind(
        "info", "`places`", "A duty names a stand that is not listed", "Add it under `[[places]]`"
    ),
    "vehicle_data": AlarmKind(
        "info",
        "Connector",
        "Its vehicle [says what cannot be true](chargers.md#what-a-vehicle-says)",
        "Check the vehicle's settings and the site file",
    ),
    "wrong_plug": AlarmKind(
        "info",
        "Connector",
        "Its vehicle is of a kind that the site file says it does not fit. It charges all the same",
        "Correct `kinds`, or the vehicle's id tag",
    ),
}


def severity_of(kind: str) -> Severity:
    """A store may hold a kind that this release no longer raises."""
    return KINDS[kind].severity if kind in KINDS else "warning"


def rank_of(kind: str) -> int:
    """0 for the most severe."""
    return SEVERITIES.index(severity_of(kind))
