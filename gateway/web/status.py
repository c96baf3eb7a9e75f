"""The depot now."""

from typing import Any

from gateway.core import Core


def status(core: Core) -> dict[str, Any]:
    snapshot, moment = core.controller.snapshot, core.depot.clock.monotonic()
    return {
        "mode": "fail-safe" if snapshot.fail_safe else "normal",
        "site_kw": snapshot.site_kw,
        "demand": [{"name": d.name, "peak_kw": d.peak_kw} for d in snapshot.demands.values()],
        "events": core.utility.summary(current=True),
        "alarms": [
            {"kind": a.kind, "message": a.message} for a in core.depot.alarms.active.values()
        ],
        "chargers": [
            {
                "id": name,
                "online": state.online,
                "kw": state.kw(moment),
                "setpoint_kw": state.ledger.latest.kw if state.ledger.latest else None,
            }
            for name, state in core.depot.outlets.items()
        ],
    }
