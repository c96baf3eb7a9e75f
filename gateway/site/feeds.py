"""The `[mqtt]` and `[[feeds]]` sections."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from gateway.site.base import Name, NonNegative, Port, Secret, Section, SitePath
from gateway.site.points import Host
from gateway.site.url import FeedUrl
from protocols.mqtt.topics import check_pattern, check_prefix

_AMQP_KEYS, _HTTP_KEYS = {"queue", "virtual_host"}, {"poll_seconds", "token", "token_header"}


def _feed_name(text: str) -> str:
    """It also names a folder."""
    if not re.fullmatch(r"\w[\w .-]{0,39}", text):
        raise ValueError('use up to 40 letters, digits, spaces, dots and dashes, as in "A-CDM"')
    return text


class MqttSettings(Section):
    """The link to the fleet's MQTT broker."""

    host: Host
    """The broker's name or address."""
    port: Port | None = None
    """By default 1883, or 8883 with `tls`."""
    tls: bool = False
    """Encrypt the link, and check the broker's certificate."""
    ca_file: SitePath | None = None
    """A PEM file with the authority that signs that certificate. By default, the system's."""
    certificate: SitePath | None = None
    """A PEM file with the gateway's certificate, if the broker asks for one."""
    key: SitePath | None = None
    """A PEM file with its private key, not encrypted."""
    username: Name | None = None
    """The login."""
    password: Secret | None = None
    """Its password."""
    prefix: Annotated[Name, AfterValidator(check_prefix)] = "depot"
    """The start of the gateway's own topics. Give each depot on a broker its own."""
    retain: bool = True
    """Have the broker keep the gateway's last message on each topic. Turn it off for a broker that
    forbids that; a client then hears only what is sent after it subscribes."""
    vehicle_topics: tuple[Annotated[Name, AfterValidator(check_pattern)], ...] = ()
    """More topics that carry telemetry, such as `uagv/v2/+/{vehicle}/state` for VDA 5050.
    `{vehicle}` is the level that names the vehicle, and `+` is any level."""
    vehicle_names: dict[Name, Name] = Field(default_factory=dict)
    """Vehicle ids by the name in the topic, where the two differ."""
    ros_percentage: Literal["fraction", "percent"] = "fraction"
    """Whether a ROS `percentage` runs to 1, as ROS defines it, or to 100, as some drivers send."""
    feed_silent_minutes: NonNegative = 0
    """Raise an alarm when no usable message has come on the feed's topic for this long. 0 for
    never."""

    @property
    def port_number(self) -> int:
        return self.port or (8883 if self.tls else 1883)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_login(self)
        if (self.ca_file or self.certificate) and not self.tls:
            raise ValueError("certificates are used only with tls = true; add that")
        return self


class FeedSettings(Section):
    """A source of flights that the gateway dials: an AMQP 1.0 queue, or an address to poll."""

    name: Annotated[str, AfterValidator(_feed_name)]
    """Shown among the links and in alarms. Letters, digits, spaces, dots and dashes."""
    url: FeedUrl
    """`amqps://` or `amqp://` and a broker, which needs the `amqp` extra; or the `https://` or
    `http://` address to poll."""
    queue: Name | None = None
    """For AMQP: the address of the depot's own queue, as the provider gives it."""
    virtual_host: Name | None = None
    """For AMQP: the host to ask the broker for, such as `vhost:swim` on RabbitMQ. By default the
    one in `url`."""
    poll_seconds: Annotated[float, Field(ge=1, le=86400, strict=True)] = 60
    """For HTTP: the pause between requests."""
    username: Name | None = None
    """The login: SASL PLAIN for AMQP, and Basic for HTTP."""
    password: Secret | None = None
    """Its password."""
    token: Secret | None = None
    """For HTTP: a bearer token, or an API key."""
    token_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    """For HTTP: the header that carries `token` as it is, such as `X-API-Key`. By default it goes
    as `Authorization: Bearer`."""
    ca_file: SitePath | None = None
    """A PEM file with the authority that signs the server's certificate. By default, the
    system's."""
    certificate: SitePath | None = None
    """A PEM file with the depot's certificate, if the server asks for one."""
    key: SitePath | None = None
    """A PEM file with its private key, not encrypted."""
    flights_only: bool = True
    """Turn it off to let this feed also give and cancel duties, close the ramp and tell the
    weather."""
    silent_minutes: NonNegative = 60
    """Raise an alarm when nothing new and usable has come for this long. Make it longer than the
    night's lull, or 0 for never."""

    @property
    def is_amqp(self) -> bool:
        return urlsplit(self.url).scheme.startswith("amqp")

    @property
    def is_encrypted(self) -> bool:
        return urlsplit(self.url).scheme.endswith("s")

    @property
    def link_name(self) -> str:
        return f"Feed {self.name}"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_login(self)
        foreign = _HTTP_KEYS if self.is_amqp else _AMQP_KEYS
        if stray := sorted(self.model_fields_set & foreign):
            raise ValueError(f"{stray[0]} does not apply to this kind of url; remove it")
        if self.is_amqp and not self.queue:
            raise ValueError("an AMQP feed needs the address of its queue; add queue")
        if (self.ca_file or self.certificate) and not self.is_encrypted:
            raise ValueError("certificates are used only with amqps:// or https://; correct url")
        if self.username and not self.password:
            raise ValueError("a username needs a password; add it")
        if self.token_header and not self.token:
            raise ValueError("token_header needs a token; add it")
        if self.token and self.username and not self.token_header:
            raise ValueError("a login and a bearer token share one header; remove one of them")
        return self


def _check_login(link: MqttSettings | FeedSettings) -> None:
    if (link.certificate is None) != (link.key is None):
        raise ValueError("certificate and key go together; give both or neither")
    if link.password and not link.username:
        raise ValueError("a password needs a username; add it")
