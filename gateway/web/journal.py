"""The latest actions and alarms."""

import sqlite3

from gateway.control.records import Alarm, Command
from gateway.core import Core
from gateway.store import actions, reports
from gateway.store.actions import Action
from gateway.web import shapes
from gateway.web.status import alarm
from gateway.web.values import Reader, stamp

_LISTED, _OF_THE_EMS = 100, 20
_EMS_WORDS = {
    "stop": "a stop of all charging",
    "pause_v2g": "a pause of V2G",
    "curtail": "a limit of {:g} kW on the chargers",
    "offset": "an offset of {:g} kW",
}


async def journal(core: Core, read: Reader) -> shapes.Log:
    done, alarms = await read(_latest)
    zone = core.site.zone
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
        "alarms": [alarm(held, zone) for held in alarms],
    }


def _latest(connection: sqlite3.Connection) -> tuple[list[Action], list[Alarm]]:
    done = actions.latest(connection, _LISTED)
    done += map(_as_action, reports.latest_ems_commands(connection, _OF_THE_EMS))
    done.sort(key=lambda action: -action.time)
    return done, reports.latest_alarms(connection, _LISTED)


def _as_action(command: Command) -> Action:
    what = _EMS_WORDS.get(command.kind, command.kind).format(command.value)
    if command.expires <= command.issued:
        return Action(command.issued, command.by, "withdraw", None, None, f"Withdrew {what}.")
    return Action(command.issued, command.by, command.kind, None, command.expires, f"Set {what}.")
