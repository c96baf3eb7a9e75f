"""The report's chart, as plotly.js takes it. No text of the user's goes into it."""

from datetime import datetime
from typing import Any

import numpy as np

from gateway.studies.report.findings import Findings
from optimizer.arrays import Floats
from optimizer.durations import QUARTER_S

# Each has a contrast of 3 to 1 on the light and on the dark page. style.css colours text and grid.
_BEFORE, _AFTER, _BUILDING, _PRICE, _LIMIT = "#d06a10", "#2b82e0", "#8791a0", "#7b8696", "#e0483c"
_ROWS = {  # axis: title, and its place from the bottom
    "y": ("Site, kW", (0.56, 1.0)),
    "y2": ("Chargers, kW", (0.32, 0.52)),
    "y3": ("Charge, %", (0.13, 0.28)),
    "y4": ("Per kWh", (0.0, 0.09)),
}
_UNITS = {"y": " kW", "y2": " kW at the chargers", "y3": "% charged", "y4": " per kWh"}


def chart(findings: Findings) -> dict[str, Any]:
    before, after = findings.before, findings.after
    starts = after.start + QUARTER_S * np.arange(
        len(after.by_quarter(after.base_load_kw)), dtype=float
    )
    times = [f"{datetime.fromtimestamp(at, findings.site.zone):%Y-%m-%d %H:%M}" for at in starts]
    prices = after.tariff.prices(starts, QUARTER_S)[0]
    traces = [_trace("Building alone", after.by_quarter(after.base_load_kw), "y", _BUILDING)]
    traces[0] |= {"fill": "tozeroy", "fillcolor": "#8791a030", "showlegend": True}
    for name, run, colour in (
        ("Uncontrolled", before, _BEFORE),
        ("With the gateway", after, _AFTER),
    ):
        for axis, values in (("y", run.site_kw), ("y2", run.fleet_kw), ("y3", 100 * run.soc)):
            traces.append(_trace(name, run.by_quarter(values), axis, colour))
    traces.append(_trace("Price", prices, "y4", _PRICE, decimals=4))
    has_soc = not np.isnan(after.soc).all()
    worst = int(before.by_quarter(before.site_kw).argmax())
    return {
        "times": times,
        "traces": [trace for trace in traces if has_soc or trace["yaxis"] != "y3"],
        "layout": _layout(findings, has_soc),
        "views": {
            name: [times[first], times[min(len(times) - 1, first + quarters)]]
            for name, quarters in (("day", 144), ("week", 672), ("all", len(times)))
            for first in [max(0, min(worst - quarters // 2, len(times) - quarters))]
        },
    }


def _trace(name: str, values: Floats, axis: str, colour: str, decimals: int = 1) -> dict[str, Any]:
    return {
        "name": name,
        "legendgroup": name,
        "showlegend": axis == "y",
        "y": [None if np.isnan(value) else value for value in values.round(decimals).tolist()],
        "yaxis": axis,
        "mode": "lines",
        "hovertemplate": f"{name}: %{{y}}{_UNITS[axis]}<extra></extra>",
        "line": {"color": colour, "width": 1.6, "shape": "linear" if axis == "y3" else "hv"},
    }


def _layout(findings: Findings, has_soc: bool) -> dict[str, Any]:
    rows = dict(_ROWS)
    if not has_soc:
        del rows["y3"]
        rows["y2"] = (_ROWS["y2"][0], (0.13, 0.52))
    axes = {
        axis.replace("y", "yaxis"): {
            "title": {"text": title, "font": {"size": 12}},
            "domain": domain,
            "fixedrange": True,
            "rangemode": "tozero",
            "nticks": 3 if axis == "y4" else 0,
            "automargin": True,
        }
        for axis, (title, domain) in rows.items()
    }
    levels = [("Gateway's peak", findings.peaks_kw[1], _AFTER)]
    if (limit_kw := findings.site.site.import_limit_kw) < 1.25 * findings.peaks_kw[0]:
        levels = levels if limit_kw > 1.06 * findings.peaks_kw[1] else []
        levels.append(("Site limit", limit_kw, _LIMIT))
    return axes | {
        "xaxis": {"type": "date", "anchor": "y4", "automargin": True},
        "shapes": [
            {
                "type": "line",
                "xref": "paper",
                "x0": 0,
                "x1": 1,
                "y0": kw,
                "y1": kw,
                "line": {"color": colour, "width": 1, "dash": "dash"},
                "name": f"{name}, {kw:,.0f} kW",
                "showlegend": True,
            }
            for name, kw, colour in levels
        ],
        "hovermode": "x unified",
        "hoverdistance": 1,
        "hoversubplots": "axis",
        "legend": {"orientation": "h", "y": 1.01, "yanchor": "bottom", "traceorder": "normal"},
        "margin": {"l": 44, "r": 6, "t": 36, "b": 45},
        "font": {"family": "system-ui, sans-serif"},
        "paper_bgcolor": "#0000",
        "plot_bgcolor": "#0000",
    }
