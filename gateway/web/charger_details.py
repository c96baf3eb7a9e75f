"""What a charger says of itself."""

from gateway.runtime.composition import Runtime
from gateway.web.schemas.chargers import ChargerDetails
from gateway.web.values import rounded


def details(runtime: Runtime, connector_id: str) -> ChargerDetails:
    connector = runtime.site.connectors[connector_id]
    facts = runtime.ocpp.facts(connector.charger_id)
    vendor, model, firmware = facts.identity or (None, None, None)
    capabilities = facts.capabilities
    return {
        "charger": connector.charger_id,
        "ocpp_version": facts.version.value if facts.version else None,
        "vendor": vendor,
        "model": model,
        "firmware": firmware,
        "max_kw": connector.max_kw,
        "fallback_kw": connector.fallback_kw,
        "kinds": connector.group.kinds,
        "profile_writes_today": facts.profile_writes_today,
        "rate_units": list(capabilities.units) if capabilities else [],
        "max_periods": capabilities.max_periods if capabilities else None,
        "max_stack_level": capabilities.max_stack_level if capabilities else None,
        "clock_skew_seconds": round(facts.clock_skew_seconds, 1),
        "station_kw": rounded(facts.station_kw),
        "meter_interval_seconds": facts.metering.interval_seconds,
        "measurands": list(facts.metering.measurands or ()),
        "workarounds": facts.workarounds,
        "settings": [{"name": name, "value": value} for name, value in facts.settings],
    }
