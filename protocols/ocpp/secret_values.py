"""Which settings and addresses hold secrets."""

import re

from protocols.ocpp import lenient
from protocols.ocpp.values import Payload

MASK = "***"

# Vendors add settings of their own, so a name is judged by its parts. It covers the standard's
# AuthorizationKey, BasicAuthPassword, MasterPassGroupId, IdToken, and those of a VPN or an APN.
_SECRET_NAME = re.compile(
    r"(?i:pass|pwd|psk|secret|key(?!s$)|token|tag(?!e)|rfid|cert|cred|login|user|vpn|apn|iccid|imsi"
    r"|auth(?!ori[sz]|ctrlr|cache|list)|authori[sz]ation$|pin(?!g)|puk|emaid|evccid|vehicleid|uid"
    r"|pw$)"
)
_LONGEST_URL = 1000  # that of OCPP 2.x's longest setting; it bounds the work of the pattern
_URL = re.compile(r"://(.*@)?([\w.:\[\]-]*)(\S*)", re.DOTALL)
_LOGIN = re.compile(r"(?<!\S)[^\s:]+:(?!//)\S+@")
_PEM = "-----BEGIN"


def setting_name(item: Payload) -> str | None:
    """A 1.6 key, or a 2.x variable as `Component[instance][evse/connector].Variable[instance]`."""
    if "variable" not in item:
        return lenient.text(item.get("key"))
    component, variable = lenient.table(item.get("component")), lenient.table(item["variable"])
    if not lenient.text(variable.get("name")):
        return None
    evse = lenient.table(component.get("evse"))
    place = "/".join(filter(None, (lenient.text(evse.get(k)) for k in ("id", "connectorId"))))
    return f"{_named(component)}{f'[{place}]' if place else ''}.{_named(variable)}"


def _named(part: Payload) -> str:
    instance = lenient.text(part.get("instance"))
    return (lenient.text(part.get("name")) or "") + (f"[{instance}]" if instance else "")


def is_secret_setting(name: str, value: str) -> bool:
    return value.lower() not in ("", "true", "false") and bool(_SECRET_NAME.search(name))


def masked_setting(name: str, value: str) -> str:
    return MASK if is_secret_setting(name, value) else masked_text(value)


def masked_text(text: str) -> str:
    """Without a certificate or key, and with only the scheme and host of each address."""
    if _PEM in text:
        return MASK
    if "@" not in text and "://" not in text:
        return text
    if len(text) > _LONGEST_URL:
        return MASK
    return _LOGIN.sub(f"{MASK}@", _URL.sub(_host_only, text))


def _host_only(url: re.Match[str]) -> str:
    """A path or a query may hold a token."""
    login, host, rest = url.groups()
    return f"://{f'{MASK}@' if login else ''}{host}{f'/{MASK}' if rest.strip('/') else rest}"
