"""Finds the body among the sections of an AMQP 1.0 message."""

import re
import zlib

from proton import Data

from protocols.document import DocumentError

# AMQP 1.0, 3.2: a section is described by its code or by its name.
_PROPERTIES = (0x73, "amqp:properties:list")
_BODIES = (0x75, "amqp:data:binary", 0x77, "amqp:amqp-value:*")
_CONTENT_ENCODING = 7  # its place among the properties, by 3.2.4
# A judgement: a message has a handful. It bounds the time that one may take from the control cycle.
_MOST_SECTIONS = 1000
_XML_DECLARATION = re.compile(r"\A\ufeff?\s*<\?xml\s[^>]*\?>")


def body_of(message: bytes, most_bytes: int) -> bytes:
    """Of a text message or a binary one, which may be compressed. Raises DocumentError."""
    parts, encoding = [], None
    for descriptor, value in _sections(message):
        if descriptor in _PROPERTIES and isinstance(value, list):
            encoding = value[_CONTENT_ENCODING] if len(value) > _CONTENT_ENCODING else None
        elif descriptor in _BODIES and isinstance(value, str):
            # The text is decoded already, so the encoding that it declares no longer holds.
            parts.append(_XML_DECLARATION.sub("", value).encode())
        elif descriptor in _BODIES and isinstance(value, bytes):
            parts.append(value)
    if not (body := b"".join(parts)):
        raise DocumentError("it has no body of text or bytes; send AIDX or JSON as one")
    return _inflated(body, most_bytes) if encoding in ("gzip", "deflate") else body


def _sections(message: bytes) -> list[tuple[object, object]]:
    rest, sections = memoryview(message), list[tuple[object, object]]()
    while rest:
        if len(sections) == _MOST_SECTIONS:
            raise DocumentError(f"it has over {_MOST_SECTIONS} sections; send its body as one")
        data = Data()
        try:
            rest = rest[data.decode(rest) :]
            data.rewind()
            data.next()
            section = data.get_object()
            value = section.value
        except Exception:  # Proton raises many kinds, some of them while it builds Python's values
            raise DocumentError("it is not encoded as AMQP 1.0; correct the sender") from None
        # A view is of Proton's memory, which goes with `data`.
        sections.append((section.descriptor, bytes(value) if type(value) is memoryview else value))
    return sections


def _inflated(body: bytes, most_bytes: int) -> bytes:
    inflater = zlib.decompressobj(wbits=32 + zlib.MAX_WBITS)  # gzip or zlib, by its header
    try:
        plain = inflater.decompress(body, most_bytes + 1)
    except zlib.error:
        plain = b""
    if not inflater.eof:
        raise DocumentError(
            f"it does not inflate, or not to under {most_bytes / 1e6:g} MB; correct the sender"
        )
    return plain
