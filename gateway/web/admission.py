"""Chargers that were turned away, and the lines of the site file that would admit them."""

import hmac
import json
import secrets

from pydantic import ValidationError

from gateway.site.equipment import ChargerGroup
from gateway.site.model import MAX_CONNECTORS, Site
from gateway.web.schemas.chargers import UnknownCharger
from gateway.web.values import stamp
from protocols.ocpp.refused import Attempt, RefusedStation
from protocols.ocpp.values import Version

_PASSWORD_SEED = secrets.token_bytes(32)
_PASSWORD_DIGITS = 32  # 16 bytes in hex suit both 1.6's AuthorizationKey and 2.x's password


def unknown_charger(refused: RefusedStation, site: Site, reader: str) -> UnknownCharger:
    """`reader` is who asks. Each is offered another password, so none learns the one in use."""
    attempt, version = refused.attempt, _version(refused.attempt)
    if refused.known:
        reason = (
            f"It is in the site file, but {attempt.reason}. Make the charger's settings and its "
            "[[chargers]] entry agree."
        )
        lines = ""
    elif obstacle := _obstacle(attempt, site):
        reason, lines = obstacle, ""
    else:
        reason = "It is not in the site file. If it is yours, add these lines and reload."
        lines = _lines(attempt, site, reader)
    return {
        "id": attempt.id,
        "known": refused.known,
        "address": attempt.address,
        "first_seen": stamp(refused.first_seen, site.zone) or "",
        "last_seen": stamp(refused.last_seen, site.zone) or "",
        "attempts": refused.attempts,
        "ocpp_version": version.value if version else None,
        "reason": reason,
        "lines": lines,
    }


def _version(attempt: Attempt) -> Version | None:
    return next((each for each in Version if each.subprotocol in attempt.subprotocols), None)


def _obstacle(attempt: Attempt, site: Site) -> str | None:
    """Why no lines can admit it."""
    try:
        ChargerGroup(ids=[attempt.id], current="dc", max_kw=1.0)
    except ValidationError:
        return (
            "No site file can hold its id. Have its address end in an id of 1 to 64 printable "
            "characters, with no colon and no space at either end."
        )
    if attempt.id in site.connectors:
        return "Its id is that of another charger's connector. Give it another."
    if attempt.subprotocols and not _version(attempt):
        return "It offers no OCPP version that the gateway speaks. Set it to 1.6J, 2.0.1 or 2.1."
    if len(site.connectors) >= MAX_CONNECTORS:
        return f"The site has all the {MAX_CONNECTORS} connectors that one gateway supports."
    return None


def _lines(attempt: Attempt, site: Site, reader: str) -> str:
    """Nothing that the charger sent goes into a comment, or outside a string."""
    usual = max(site.chargers, key=lambda group: len(group.ids))
    lines = [
        "[[chargers]]",
        f"ids = [{_quoted(attempt.id)}]",
        "# These two are as for most of your chargers. Check them against its rating plate.",
        f"current = {_quoted(usual.current)}",
        f"max_kw = {usual.max_kw!r}",
        "fallback_kw = 0  # Remove this line to give it a share of the site's fallback.",
    ]
    if not attempt.subprotocols:
        lines.append('ocpp_version = "1.6"  # It names no version, so check this.')
    if site.places and not site.dispatch.depot:
        lines.append(f"place = {_quoted(usual.place or '')}  # Check where it stands.")
    if site.plugs_differ:
        lines.append('# kinds = ["..."]  # Name those that it fits, or any may be sent to it.')
    if site.circuits:
        lines.append('# circuit = "..."  # Name the one that feeds it, or it may be overloaded.')
    return "\n".join([*lines, *_credentials(attempt, site, reader)]) + "\n"


def _credentials(attempt: Attempt, site: Site, reader: str) -> list[str]:
    name = attempt.certificate_name
    if name and name.isprintable() and site.ocpp.client_ca:
        return [f"certificate_name = {_quoted(name)}"]
    if site.ocpp.listen.is_loopback or site.ocpp.allow_unauthenticated:
        return ['# password = "..."  # It sends one. Give it here.'] * attempt.sent_password
    digest = hmac.digest(_PASSWORD_SEED, json.dumps([reader, attempt.id]).encode(), "sha256")
    return [
        "# Set this new password on the charger, or write the charger's own in its place.",
        f"password = {_quoted(digest.hex()[:_PASSWORD_DIGITS])}",
    ]


def _quoted(text: str) -> str:
    """For printable text, a JSON string is a TOML string too."""
    return json.dumps(text, ensure_ascii=False)
