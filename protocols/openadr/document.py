"""Safe parsing of 2.0 XML.

Elements are found by local name, because real servers put some in the wrong namespace. The schema
is not applied: it would drop a whole list of events for one fault in one of them.
"""

from lxml import etree

from protocols.demand_response.values import PayloadError
from protocols.openadr.values import MAX_BYTES

Element = etree._Element


def parse(data: bytes) -> Element:
    if len(data) > MAX_BYTES:
        raise PayloadError(f"the message is larger than {MAX_BYTES // 1_000_000} MB")
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False)
    try:
        root = etree.fromstring(data.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        if b"<!DOCTYPE" not in data:
            raise PayloadError(f"the message is not well-formed XML: {error.msg}") from None
        root = None
    if root is None or root.getroottree().docinfo.internalDTD is not None:
        raise PayloadError("the message has a DOCTYPE, which OpenADR never needs and is unsafe")
    return root


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def children(element: Element | None, path: str = "*") -> list[Element]:
    if element is None:
        return []
    found = element.findall("/".join("{*}" + step for step in path.split("/")))
    return [node for node in found if isinstance(node.tag, str)]


def child(element: Element | None, path: str) -> Element | None:
    return next(iter(children(element, path)), None)


def content(element: Element) -> str:
    return str(element.xpath("string()")).strip()


def text(element: Element | None, path: str) -> str:
    """All text under the path, or "" if there is none. It is never made into a number."""
    found = child(element, path)
    return "" if found is None else content(found)


def message_of(root: Element) -> Element:
    """The message inside the oadrPayload wrapper, which some senders leave out."""
    message = root
    if name_of(message) == "oadrPayload":
        message = next(iter(children(root, "oadrSignedObject")), root)
    if name_of(message) == "oadrSignedObject":
        message = next(iter(children(message)), message)
    if name_of(message) in ("oadrPayload", "oadrSignedObject"):
        raise PayloadError("the oadrPayload holds no message")
    if not name_of(message).startswith("oadr"):
        raise PayloadError(f"<{name_of(message)}> is not an OpenADR message")
    return message


def result_of(message: Element) -> tuple[str, str]:
    """The response code and its description. A message without one counts as a success."""
    return (
        text(message, "eiResponse/responseCode") or "200",
        text(message, "eiResponse/responseDescription")[:200],
    )
