"""The latest actions and alarms."""

import sqlite3

from gateway.runtime.composition import Runtime
from gateway.state.records import Alarm, Override
from gateway.store import actions, alarms, reports
from gateway.store.actions import AuditRecord
from gateway.web.alarm_shapes import alarm
from gateway.web.schemas.alarms import Log
from gateway.web.values import Reader, stamp

# A judgement: enough to look back over a shift, and an EMS that writes often cannot crowd out
# people.
_LISTED, _LISTED_OF_EMS = 100, 20
_EMS_WORDS = {
    "stop": "a stop of all charging",
    "pause_v2g": "a pause of V2G",
    "curtail": "a limit of {:g} kW on the chargers",
    "offset": "an offset of {:g} kW",
}


async def journal(runtime: Runtime, read: Reader) -> Log:
    done, raised = await read(_latest)
    zone = runtime.site.zone
    return {
        "actions": [
            {
                "time": stamp(action.time, zone),
                "by": action.by,
                "action": action.action,
                "target": action.target,
                "expires": stamp(action.expires, zone),
                "text": action.text,
            }
            for action in done
        ],
        "alarms": [alarm(held, zone) for held in raised],
    }


def _latest(connection: sqlite3.Connection) -> tuple[list[AuditRecord], list[Alarm]]:
    done = actions.latest(connection, _LISTED)
    done += map(_as_action, reports.latest_ems_overrides(connection, _LISTED_OF_EMS))
    done.sort(key=lambda action: -action.time)
    return done, alarms.latest(connection, _LISTED)


def _as_action(override: Override) -> AuditRecord:
    what = _EMS_WORDS.get(override.kind, override.kind).format(override.value)
    issued, by = override.issued, override.by
    if override.expires <= issued:
        return AuditRecord(issued, by, "withdraw", None, None, f"Withdrew {what}.")
    return AuditRecord(issued, by, override.kind, None, override.expires, f"Set {what}.")
