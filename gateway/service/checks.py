"""What a site needs in order to run, beyond a well-formed file."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import BaseModel

from gateway.adapters.feeds.clients import NO_EXTRA, has_amqp, source_of
from gateway.adapters.ocpp.configs import stations_of, tls_of, upstreams_of
from gateway.adapters.tls import client_context
from gateway.common.alarm_kinds import KINDS
from gateway.common.errors import InputError
from gateway.files.tariff import site_tariff
from gateway.notifications.delivery import client_for
from gateway.site.base import Address, Locate, Secret
from gateway.site.conflicts import conflicts, doubts, unplugged_kinds
from gateway.site.duties import forerunners
from gateway.site.equipment import AC_MIN_AMPS
from gateway.site.model import Site
from gateway.site.reader import load_site
from optimizer.tariff import Tariff

_PEM_KEYS = ("certificate", "key", "ca_file", "client_ca", "upstream_ca_file")
# By their hosts. ntfy shows the JSON itself, and a workflow of Teams needs an Adaptive Card.
_NOT_FOR_THE_WEBHOOK = {"ntfy": r"^ntfy\.", "Teams": r"\.(logic\.azure|powerplatform)\."}


def load_runnable(path: Path, locate: Locate | None = None) -> tuple[Site, Tariff]:
    """Raises InputError unless the tariff, every secret and the certificates can be read too."""
    site = load_site(path, locate)
    if faults := [f"{path}: {conflict}" for conflict in conflicts(site)]:
        raise InputError("\n".join(faults))
    tariff = site_tariff(site)
    for secret in secrets_of(site):
        secret.reveal()
    stations_of(site)
    tls_of(site.ocpp)
    upstreams_of(site)
    _ = site.web.access
    for destination in site.notifications:
        client_for(destination)
    for name in ("openadr", "ieee2030_5", "mqtt"):
        if link := getattr(site, name):
            client_context(f"[{name}]", link.certificate, link.key, link.ca_file)
    for feed in site.feeds:
        source_of(feed)
    return site, tariff


def _tables(value: object) -> Iterator[BaseModel]:
    if isinstance(value, BaseModel):
        yield value
        for name in type(value).model_fields:
            yield from _tables(getattr(value, name))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tables(item)


def secrets_of(site: Site) -> list[Secret]:
    return [table for table in _tables(site) if isinstance(table, Secret)]


def private_files(site: Site) -> set[Path]:
    """Secrets and keys. A certificate that is given with no key holds its own."""
    keys = (getattr(t, "key", None) or getattr(t, "certificate", None) for t in _tables(site))
    return {path for path in (*keys, *(secret.file for secret in secrets_of(site))) if path}


def access_files(site: Site) -> set[Path]:
    """Those that decide who is let in: secrets, keys, certificates and authorities."""
    named = (getattr(table, key, None) for table in _tables(site) for key in _PEM_KEYS)
    return private_files(site) | {path for path in named if path}


def advice(site: Site, tariff: Tariff) -> list[str]:
    """What is allowed, but probably not meant."""
    notes = list(tariff.warnings)
    if site.meter is None:
        notes.append("There is no [meter], so the chargers are taken to be the whole site.")
    if site.site.fallback_kw is None:
        notes.append(
            f"fallback_kw is not set, so it is {site.fallback_kw:.1f} kW. Set what is safe at the "
            "building's highest load."
        )
    if idle := sum(not connector.fallback_kw for connector in site.connectors.values()):
        notes.append(
            f"{idle} of {len(site.connectors)} connectors get no share of the fallback, and would "
            "not charge without the gateway."
        )
    notes += _crowded_circuits(site)
    notes += _odd_work(site)
    notes += doubts(site)
    notes += unplugged_kinds(site)
    for group in site.chargers:
        floor_kw = AC_MIN_AMPS * group.voltage * group.phase_count / 1000
        if group.current == "ac" and group.lowest_kw < floor_kw - 0.01:
            notes.append(
                f"{group.ids[0]}: min_kw is below 6 A ({floor_kw:.2f} kW), where an AC charger "
                "stops. Remove min_kw, or correct phases and voltage."
            )
        if not group.password and not group.certificate_name:
            notes.append(f"{group.ids[0]} has no password, so anyone who can dial may pose as it.")
    notes += _odd_upstream(site)
    notes += _odd_feeds(site)
    notes += _odd_notifications(site)
    if not site.web.listen.is_loopback and not site.web.certificate:
        notes.append("[web] has no certificate, so its tokens cross the network unencrypted.")
    if any(group.max_discharge_kw for group in site.chargers) and not site.vehicles:
        notes.append("There are no [[vehicles]], and only a listed vehicle is ever discharged.")
    return notes


def _odd_upstream(site: Site) -> Iterator[str]:
    if site.ocpp.upstream is None:
        for group in site.chargers:
            if group.upstream_password or group.upstream_certificate:
                yield f"{group.ids[0]} has credentials for a back end, but [ocpp] has no upstream."
        return
    url = urlsplit(site.ocpp.upstream)
    if url.scheme == "ws" and not Address(url.hostname or "", 0).is_loopback:
        yield "[ocpp] upstream is ws://, so passwords and id tags reach the back end unencrypted."


def _odd_feeds(site: Site) -> Iterator[str]:
    if any(feed.is_amqp for feed in site.feeds) and not has_amqp():
        yield NO_EXTRA
    if site.feeds and not site.duties and all(feed.flights_only for feed in site.feeds):
        yield "There are no [[duties]], so the flights from [[feeds]] bring no work. Add some."
    for feed in site.feeds:
        is_local = Address(urlsplit(feed.url).hostname or "", 0).is_loopback
        if (feed.password or feed.token) and not (feed.is_encrypted or is_local):
            yield f"[[feeds]] {feed.name!r} sends its secret unencrypted. Use amqps:// or https://."


def _odd_notifications(site: Site) -> Iterator[str]:
    for destination in site.notifications:
        if not any(map(destination.wants, KINDS)):
            yield f"[[notifications]] {destination.name!r} is told of nothing. Mend except_kinds."
    host = urlsplit(site.web.access.webhook or "").hostname or ""
    for service, hosts in _NOT_FOR_THE_WEBHOOK.items():
        if re.search(hosts, host):
            yield (
                f"[web] alarm_webhook posts JSON that {service} does not show as a message. Move "
                "the address to [[notifications]], as docs/alarms.md shows."
            )


def _odd_work(site: Site) -> Iterator[str]:
    for kind in sorted(set(site.dispatch.drives) - {group.kind for group in site.vehicles}):
        yield f"[dispatch.drives.{kind}] is not used, as no vehicle is of that kind. Correct it."
    for number, earlier in forerunners(site.duties).items():
        own = site.duties[number]
        for other in (site.duties[each] for each in earlier):
            starts, first = (each.starts_minutes_before_departure for each in (own, other))
            apart = {own.aircraft, other.aircraft} == {"narrow", "wide"}
            if not (apart or starts is None or first is None) and first - other.minutes < starts:
                yield (
                    f"[[duties]] number {number + 1} would always start late, since the "
                    f"{other.name or other.kind} before it has not ended. Correct the times."
                )


def _crowded_circuits(site: Site) -> Iterator[str]:
    """Warns where the fallbacks leave a lone vehicle under half of what its circuit could give."""
    fallbacks = {name: connector.fallback_kw for name, connector in site.connectors.items()}
    for limit in site.limits:
        free_kw = limit.limit_kw - limit.total_kw(fallbacks)
        for name, weight in limit.weights.items():
            connector, alone_kw = site.connectors[name], fallbacks[name] + free_kw / weight
            could_kw = min(connector.max_kw, (limit.limit_kw - limit.other_load_kw) / weight)
            if alone_kw < min(could_kw, max(connector.min_kw, could_kw / 2)) - 0.01:
                yield (
                    f"The fallbacks of empty connectors are kept free on {limit.name}, so a lone "
                    f"vehicle at {name} gets {alone_kw:.1f} kW at most. Lower fallback_kw."
                )
                break
