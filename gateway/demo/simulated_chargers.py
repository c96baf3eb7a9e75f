"""Simulated chargers that match a site file."""

import math
from collections.abc import Collection, Iterable

from gateway.site.model import Site
from simulators.chargers import ChargerModel, Quirk, SimulatedCharger


def charger_models(
    site: Site, version: str | None = None, quirks: Iterable[Quirk] = ()
) -> list[ChargerModel]:
    """Unless a version is fixed, those that can discharge speak 2.1 and the rest take turns."""
    models: list[ChargerModel] = []
    for group in site.chargers:
        password = group.password.reveal() if group.password else None
        by_limit = group.negative_limit_discharge
        stated = {
            Quirk.NEGATIVE_LIMIT_DISCHARGE: by_limit,
            Quirk.UNLIMITED_AFTER_REBOOT: group.unlimited_after_reboot,
            Quirk.DC_OUTPUT_SIDE: group.current == "dc" and group.power_side != "grid",
        }
        own_quirks = [quirk for quirk, has_it in stated.items() if has_it]
        # Limits in amps come in tenths, so a real minimum lies on one.
        step_kw = group.phase_count * group.voltage / 10_000
        for name in group.ids:
            usual = ("1.6", "2.0.1", "2.1")[len(models) % 3]
            if group.max_discharge_kw:
                usual = "1.6" if by_limit else "2.1"
            model = ChargerModel(
                id=name,
                version=group.ocpp_version or version or usual,
                password=password,
                current=group.current,
                max_kw=group.max_kw,
                min_kw=math.floor(group.lowest_kw / step_kw + 1e-6) * step_kw,
                max_discharge_kw=group.max_discharge_kw,
                efficiency=group.efficiency,
                ramp_kw_per_s=group.max_kw,
                connectors=group.connectors,
                cabinet_kw=group.cabinet_kw or math.inf,
                phases=group.phase_count,
                voltage=group.voltage,
                quirks=frozenset([*quirks, *own_quirks]),
            )
            models.append(model)
    return models


def metered(chargers: Collection[SimulatedCharger]) -> dict[str, float]:
    """The energy that has truly flowed, under its names in `--json`."""
    return {
        "charged_kwh": round(sum(charger.charged_kwh for charger in chargers), 3),
        "discharged_kwh": round(sum(charger.discharged_kwh for charger in chargers), 3),
    }
