"""One connector's OCPP conversation on simulated time, with no socket.

The product's own code writes each profile and reads each meter value. The simulated charger's own
code takes the profile, and writes the meter value. Make one `Wire` for each connector:

    wire = Wire(site, connector, clock, clock_error_s=3600, stamp_error_s=0, output_side=True)

`clock` is the gateway's, whose steps are followed. Every `now` is the true time in seconds since
the run began, and must move with `clock.monotonic()`.

| When | Call | It gives |
|---|---|---|
| A vehicle plugs in | `wire.plug(now)` | |
| The gateway is told of the session | `wire.session_heard(now)` | |
| The charger reads its meter | `message = wire.sample(true_kw, now)` | What travels |
| That message arrives | `wire.read(message)` | `kw, age_s` for `Chargers.metered` |
| The gateway sends a setpoint | `sent = wire.send(setpoint, now)` | What the charger will do |
| The gateway has restarted | `wire.restart(site, clock)` | |
| The site file was reloaded | `wire.reconfigure(site)` | |

Once the setpoint has arrived, the charger follows `sent.kw` from `sent.starts` until
`sent.zero_at`, and nothing until `sent.expires`. Outside those times it follows
`wire.fallback_kw()`, which is what the gateway would store now: read it when the charger connects.
If the charger takes the setpoint, answer with `sent.answer`. After `read` or `session_heard`,
`wire.take_doubt()` says whether the service would now call `Chargers.connected`, to have every
lease sent again.

Two errors that cancel (`stamp_error_s == -clock_error_s`) cannot be seen from the stamps. Give such
a charger `schedule_clock = "transaction"` in the site file, or leave the pair out.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ocpp.charge_point import camel_to_snake_case

from gateway.adapters.ocpp.configs import stations_of
from gateway.common.clock import Clock
from gateway.site.model import Site
from gateway.site.wiring import Connector
from gateway.state.setpoints import Setpoint, SetpointResult
from protocols.ocpp.clock import StationClock, read_time
from protocols.ocpp.installer import usual_unit
from protocols.ocpp.metering import read_meter_values
from protocols.ocpp.profiles import Dialect, ProfileWriter
from protocols.ocpp.station import CLOCK_JUMP_SECONDS
from protocols.ocpp.timing import LeaseTimer
from protocols.ocpp.values import Lease, Payload, Start, Version
from simulators.chargers.model import ChargerModel, Quirk
from simulators.chargers.profiles import Profile, Profiles


class Sent(NamedTuple):
    """Power is on the grid side, and times are true."""

    kw: float
    starts: float
    zero_at: float
    expires: float
    answer: SetpointResult


class Wire:
    def __init__(
        self,
        site: Site,
        connector: Connector,
        clock: Clock,
        *,
        clock_error_s: float = 0.0,
        stamp_error_s: float = 0.0,
        output_side: bool = False,
        began: float | None = None,
    ) -> None:
        """`began` is the true Unix time at which `now` is 0; by default what `clock` shows."""
        group = connector.group
        self._connector = connector
        self._epoch = (clock.now() if began is None else began) + clock_error_s
        self._model = ChargerModel(
            connector.charger_id,
            current=group.current,
            efficiency=group.efficiency,
            phases=group.phase_count,
            voltage=group.voltage,
            stamp_error_seconds=stamp_error_s,
            quirks=frozenset([Quirk.DC_OUTPUT_SIDE] if output_side else []),
        )
        self._plugged = 0.0
        self._start: Start | None = None
        self.restart(site, clock)

    def restart(self, site: Site, clock: Clock) -> None:
        """A new process knows nothing of the charger's clock, and has the start from its store."""
        self._host = clock
        self._clock = StationClock(clock.now, clock.monotonic)
        self._timer = LeaseTimer(self._clock)
        self._offset_in_use = 0.0
        self.reconfigure(site)

    def reconfigure(self, site: Site) -> None:
        config = next(s for s in stations_of(site) if s.id == self._connector.charger_id)
        config = replace(config, fallbacks_kw=(config.fallbacks_kw[self._connector.number - 1],))
        dialect = Dialect(usual_unit(config), config.stack_level)
        self._writer = ProfileWriter(config, Version.V21, dialect, self._clock)
        self._fallback_kw = self._taken(self._writer.fallbacks()[0], 0.0).periods[0].kw

    def plug(self, now: float) -> None:
        self._plugged, self._start = now, None

    def session_heard(self, now: float) -> None:
        """The start arrives, perhaps from a queue, and then the stamp that the service asks for."""
        if self._start is None:
            self._start = Start(read_time(self._stamp(self._plugged)) or 0.0)
        self._clock.learn(self._stamp(now))

    def sample(self, grid_kw: float, now: float) -> Payload:
        kw = self._model.own_kw(grid_kw)
        measurand = "Power.Active.Export" if kw < 0 else "Power.Active.Import"
        value = {"measurand": measurand, "value": 1000 * abs(kw)}
        return {"timestamp": self._stamp(now), "sampledValue": [value]}

    def read(self, message: Payload) -> tuple[float | None, float]:
        self._clock.learn(message["timestamp"])
        (reading,) = read_meter_values([message], self._writer.config, self._clock)
        return reading.kw, reading.moment.age_seconds

    @property
    def is_heard(self) -> bool:
        """The service holds a lease back until a stamp has come."""
        return self._clock.is_heard

    def take_doubt(self) -> bool:
        moved = abs(self._clock.offset_seconds - self._offset_in_use) > CLOCK_JUMP_SECONDS
        if moved:
            self._offset_in_use = self._clock.offset_seconds
        return moved

    def fallback_kw(self) -> float:
        return self._fallback_kw

    def send(self, setpoint: Setpoint, now: float) -> Sent:
        wall = self._host.now()
        seconds = setpoint.expires - wall
        lease = Lease(
            1, setpoint.transaction_id, setpoint.kw, seconds, setpoint.zero_at - wall, self._start
        )
        timing = self._timer.timing(lease, self._writer.config.schedule_clock)
        profile = self._taken(self._writer.lease(lease, seconds, timing), now)
        starts = self._plugged if profile.start is None else profile.start - self._epoch
        # The last period is at the fallback, so the setpoint ends where that begins.
        expires = min(starts + profile.periods[-1].start, profile.valid_to - self._epoch)
        zero_at = starts + profile.periods[1].start if len(profile.periods) > 2 else math.inf
        answer = SetpointResult.UNKNOWN if timing.is_guess else SetpointResult.ACCEPTED
        return Sent(profile.periods[0].kw, starts, min(zero_at, expires), expires, answer)

    def _stamp(self, now: float) -> str:
        return self._model.stamp(self._epoch + now)

    def _taken(self, request: Payload, now: float) -> Profile:
        fields = camel_to_snake_case(request["chargingProfile"])
        return Profiles(self._model).read(1, fields, self._epoch + now)
