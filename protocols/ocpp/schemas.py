"""The official JSON schemas, taken from the `ocpp` package and compiled on first use."""

import json
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

import jsonschema_rs

from protocols.ocpp.values import Payload, Version


class SchemaError(ValueError):
    """We were about to send something that breaks the schema."""


@cache
def _folder(version: Version) -> Traversable:
    return files("ocpp") / f"v{version.replace('.', '')}" / "schemas"


@cache
def actions(version: Version) -> frozenset[str]:
    names = (entry.name for entry in _folder(version).iterdir())
    return frozenset(n.removesuffix("Response.json") for n in names if n.endswith("Response.json"))


@cache
def field_names() -> frozenset[str]:
    """Every field of every message, in any version."""
    names: set[str] = set()

    def note(table: Payload) -> Payload:
        names.update(table.get("properties") or ())
        return table

    for entry in (entry for version in Version for entry in _folder(version).iterdir()):
        json.loads(entry.read_bytes(), object_hook=note)
    return frozenset(names)


@cache
def _schema(version: Version, action: str, response: bool) -> Payload:
    suffix = "Response" if response else "" if version is Version.V16 else "Request"
    text = (_folder(version) / f"{action}{suffix}.json").read_text(encoding="utf-8-sig")
    schema: Payload = json.loads(text)
    return schema


@cache
def _validator(version: Version, action: str, response: bool) -> jsonschema_rs.Validator:
    return jsonschema_rs.validator_for(_schema(version, action, response))


def takes_empty_response(version: Version, action: str) -> bool:
    return not _schema(version, action, True).get("required")


def deviation(version: Version, action: str, payload: Payload, response: bool) -> str | None:
    """Say where a payload first breaks its schema. Values are left out: they may be secrets."""
    validator = _validator(version, action, response)
    try:
        if not validator.is_valid(payload):
            validator.validate(payload)
    except jsonschema_rs.ValidationError as error:
        place = "/".join(map(str, error.instance_path))[:100]
        return f"{action} breaks the rule '{error.schema_path[-1]}' at /{place}"
    except ValueError:
        return f"{action} holds a value that JSON does not allow"
    return None


def require_valid(version: Version, action: str, payload: Payload, response: bool) -> None:
    if problem := deviation(version, action, payload, response):
        raise SchemaError(problem)
