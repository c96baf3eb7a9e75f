"""Topic names and patterns."""

VEHICLE = "{vehicle}"
_RESERVED = "%/+#"


def check_prefix(prefix: str) -> str:
    if set(prefix) & set("+#${}") or "" in prefix.split("/") or not prefix.isprintable():
        raise ValueError('write plain topic levels with no slash at either end, as "ewr/depot"')
    return prefix


def check_pattern(pattern: str) -> str:
    levels = pattern.split("/")
    plain = "".join(level for level in levels if level not in ("+", VEHICLE))
    if levels.count(VEHICLE) != 1 or set(plain) & set("+#{}") or not pattern.isprintable():
        raise ValueError(
            "one whole level must be {vehicle}, and the only wildcard is a whole level of +, "
            'as in "uagv/v2/+/{vehicle}/state"'
        )
    return pattern


def subscription(pattern: str) -> str:
    return pattern.replace(VEHICLE, "+")


def vehicle_in(topic: str, pattern: str) -> str | None:
    """The level that names the vehicle, if the topic fits the pattern."""
    levels, wanted = topic.split("/"), pattern.split("/")
    if len(levels) != len(wanted):
        return None
    fits = all(want in (level, "+", VEHICLE) for level, want in zip(levels, wanted, strict=True))
    return levels[wanted.index(VEHICLE)] if fits else None


def level_for(name: str) -> str:
    """A name as one topic level. What MQTT reserves is percent-encoded."""
    return "".join(
        "".join(f"%{byte:02X}" for byte in letter.encode())
        if letter in _RESERVED or not letter.isprintable()
        else letter
        for letter in name
    )
