"""The address of a server that the gateway dials."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator

from gateway.site.base import is_web_address


def _web_address(text: str) -> str:
    if not is_web_address(text):
        raise ValueError('write a whole address, such as "https://vtn.example.com/path"')
    return _bare(text)


def _websocket_address(text: str) -> str:
    if not (text.startswith(("ws://", "wss://")) and is_web_address("http" + text[2:])):
        raise ValueError('write a whole address, such as "wss://backend.example.com/ocpp"')
    return _bare(text)


def _feed_address(text: str) -> str:
    parts = urlsplit(text)
    amqp = parts.scheme in ("amqp", "amqps")
    if not is_web_address("http" + text[4:] if amqp else text):
        raise ValueError(
            'write a whole address, such as "amqps://swim.example.com" or '
            '"https://aodb.example.com/flights"'
        )
    if parts.username is not None:
        raise ValueError("leave the login out of the address; give username and password")
    if amqp and (parts.path.strip("/") or parts.query or parts.fragment):
        raise ValueError("end the address after its port; give the rest as queue or virtual_host")
    return text


def _bare(text: str) -> str:
    parts = urlsplit(text)
    if parts.username is not None or parts.query or parts.fragment:
        raise ValueError("leave the user name, the password and any ? or # part out of the address")
    return text.rstrip("/")


Url = Annotated[str, AfterValidator(_web_address)]
FeedUrl = Annotated[str, AfterValidator(_feed_address)]
WebSocketUrl = Annotated[str, AfterValidator(_websocket_address)]
