"""`depot-gateway check`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json, print_table, warn


def check(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    probe: Annotated[
        bool, typer.Option("--probe", help="Also read every meter point and try each server.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Validate a site file, its tariff and its secrets. A probe that fails exits with 1."""
    from gateway.service.checks import advice
    from gateway.service.configuration import load_configuration
    from gateway.service.sandbox import unit_faults

    loaded = load_configuration(site)
    depot, tariff = loaded.site, loaded.tariff
    notes = advice(depot, tariff) + unit_faults(depot, site, loaded.files)
    findings = []
    if probe:
        import asyncio

        from gateway.service.probe import probe_site

        findings = asyncio.run(probe_site(depot))
    ok = not any(finding.problem for finding in findings)
    fallbacks_kw = {name: connector.fallback_kw for name, connector in depot.connectors.items()}
    if as_json:
        probed = [finding._asdict() for finding in findings]
        print_json({"ok": ok, "warnings": notes, "fallback_kw": fallbacks_kw, "probe": probed})
        raise typer.Exit(0 if ok else 1)
    for note in notes:
        warn(note)
    print(
        f"{site} is valid: {len(depot.connectors)} connectors and {len(depot.fleet)} vehicles on "
        f"{tariff.name!r}, {sum(fallbacks_kw.values()):.1f} kW on the fallback, in "
        f"{depot.policy.mode} mode."
    )
    if probe and not findings:
        print("It names no meter and no server, so there is nothing to probe.")
    elif probe:
        rows = (
            [f.device, f.point, f.reading, " ".join([f.problem or "OK.", *f.hints])]
            for f in findings
        )
        print_table("Devices", ["Device", "Point", "Reading", "Result"], rows)
    raise typer.Exit(0 if ok else 1)
