"""The status, for Prometheus. What is unknown is left out, and never written as zero."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast, get_args

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from gateway.common.alarm_kinds import SEVERITIES
from gateway.web.schemas.status import Outlook, Status


def _gauge(name: str, help_text: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"depot_{name}", help_text, value)


def _by(
    label: str, name: str, help_text: str, values: Iterable[tuple[str, float | None]]
) -> Metric:
    family = GaugeMetricFamily(f"depot_{name}", help_text, labels=[label])
    for key, value in values:
        if value is not None:
            family.add_metric([key.encode(errors="replace").decode()], value)
    return family


@dataclass(frozen=True)
class Metrics:
    """A Prometheus collector for one status. It holds copies, so that it can run in a thread."""

    status: Status
    cycles: int
    cycle_durations_s: Sequence[float]

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from self._control()
        yield from self._site()
        yield from self._chargers()
        yield from ProcessCollector(registry=None).collect()

    def _control(self) -> Iterator[Metric]:
        s, longest_s = self.status, max(self.cycle_durations_s, default=None)
        yield CounterMetricFamily("depot_cycles", "Control cycles run.", self.cycles)
        yield _gauge("cycle_age_seconds", "Since the last cycle.", s["cycle_age_seconds"])
        yield _gauge("cycle_longest_seconds", "The longest of the last 600 cycles.", longest_s)
        yield _gauge("plan_age_seconds", "Since the plan in use was made.", s["plan_age_seconds"])
        yield _gauge("fail_safe", "1 while site load is unknown.", s["mode"] == "fail-safe")
        yield _gauge("shadow", "1 in shadow mode.", s["shadow"])
        yield _gauge("stopped", "1 while everything is stopped.", s["stopped"])
        alarms = Counter(alarm["kind"] for alarm in s["alarms"])
        yield _by("kind", "alarms", "Alarms that hold now.", alarms.items())
        unseen = Counter(alarm["severity"] for alarm in s["alarms"] if not alarm["acknowledged"])
        counts = ((severity, unseen[severity]) for severity in SEVERITIES)
        yield _by("severity", "alarms_unacknowledged", "Those that nobody has seen.", counts)
        overrides = Counter(override["kind"] for override in s["overrides"])
        yield _by("kind", "overrides", "Overrides in force.", overrides.items())
        links = ((link["name"], link["up"]) for link in s["links"])
        yield _by("link", "link_up", "1 while the link works.", links)

    def _site(self) -> Iterator[Metric]:
        s = self.status
        yield _gauge("site_kw", "The site's import.", s["site_kw"])
        yield _gauge("import_limit_kw", "The site's limit.", s["import_limit_kw"])
        yield _gauge("chargers_kw", "The chargers' power together.", s["chargers_kw"])
        billed = ((demand["name"], demand["billed_kw"]) for demand in s["demand"])
        yield _by("charge", "demand_billed_kw", "The peak that is billed in any case.", billed)
        targets = ((demand["name"], demand["target_kw"]) for demand in s["demand"])
        yield _by("charge", "demand_target_kw", "The peak that the plan holds to.", targets)
        projected = ((demand["name"], demand["projected_kw"]) for demand in s["demand"])
        yield _by("charge", "demand_projected_kw", "The window in progress.", projected)
        active = sum(e["state"] == "active" and e["decision"] == "opt_in" for e in s["events"])
        yield _gauge("events_active", "Accepted utility events that are running.", active)

    def _chargers(self) -> Iterator[Metric]:
        rows = self.status["chargers"]
        counts = cast(dict[str, int], self.status["readiness"])
        readiness = {outlook: counts[outlook] for outlook in get_args(Outlook)}
        yield _by("outlook", "vehicles", "Vehicles that are plugged in.", readiness.items())
        online = ((row["id"], row["online"]) for row in rows)
        yield _by("charger", "charger_online", "1 while it is connected.", online)
        metered = ((row["id"], row["kw"]) for row in rows)
        yield _by("charger", "charger_kw", "As metered; negative for discharge.", metered)
        setpoints = ((row["id"], row["setpoint_kw"]) for row in rows)
        yield _by("charger", "charger_setpoint_kw", "The last order sent.", setpoints)
        relayed = [(row["id"], link) for row in rows if (link := row["upstream"])]
        up = ((name, link["up"]) for name, link in relayed)
        yield _by("charger", "upstream_up", "1 while its link to the back end is open.", up)
        held = ((name, link["held"]) for name, link in relayed)
        yield _by("charger", "upstream_held", "Its messages that wait on disk.", held)
        refused = ((name, link["refused"]) for name, link in relayed)
        yield _by("charger", "upstream_refused", "Those that the back end refused.", refused)
