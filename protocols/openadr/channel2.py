"""One 2.0b exchange: a message is wrapped, signed and posted, and its reply is read."""

import logging
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import aiohttp
from lxml import etree

from protocols.demand_response.values import PayloadError, UtilityLinkError
from protocols.failures import status_cause
from protocols.openadr import messages
from protocols.openadr.document import Element, message_of, name_of, parse, result_of
from protocols.openadr.link import NoConnectionError, fetch

if TYPE_CHECKING:
    from protocols.openadr.signatures import Signer, Verifier

log = logging.getLogger(__name__)

INVALID_ID, INVALID_DATA, NOT_REGISTERED = "452", "454", "463"
_OADR = messages.NAMESPACES["oadr"]


class RefusedError(UtilityLinkError):
    """The VTN is there, and says no to this one message."""

    def __init__(self, cause: str, remedy: str = "", code: str = "") -> None:
        super().__init__(f"{cause}. {remedy or 'If this lasts, tell the utility'}.")
        self.cause, self.remedy, self.code = cause, remedy, code


class UnregisteredError(UtilityLinkError):
    """The VTN does not know this VEN, or wants it to register again."""


class Channel:
    """Posts messages to a VTN's services as one VEN."""

    def __init__(
        self, url: str, ven_id: str, signer: "Signer | None", verifier: "Verifier | None"
    ) -> None:
        self.ven_id = ven_id
        self.session: aiohttp.ClientSession
        self._url, self._signer, self._verifier = url, signer, verifier

    @property
    def signs(self) -> bool:
        return self._signer is not None

    async def post(self, service: str, message: Element) -> Element | None:
        """The reply, or None if it is empty."""
        name, url = name_of(message), f"{self._url}/{service}"
        headers = {"Content-Type": "application/xml"}
        status, body = await fetch(
            self.session, "POST", url, data=self._wrap(message), headers=headers
        )
        if status not in (200, 204):
            cause, remedy = status_cause(status, "certificate, key and ven_name")
            if status in (502, 504):
                raise NoConnectionError(f"the VTN is out of service ({cause}). {remedy}.")
            raise RefusedError(f"the VTN answered {name} with {cause}", remedy)
        if not body.strip():
            return None
        root = parse(body)
        reply = message_of(self._verifier.verify(root, _now()) if self._verifier else root)
        if name_of(reply) == "oadrRequestReregistration":
            if name == "oadrPoll":
                await self.acknowledge("EiRegisterParty", "oadrResponse", "")
            raise UnregisteredError(
                "the VTN keeps asking for a new registration. Tell the utility."
            )
        code, description = result_of(reply)
        refusal = f"the VTN answered {name} with {code[:10]} {description}".strip(" .")
        if code in (INVALID_ID, NOT_REGISTERED) and name == "oadrPoll":
            raise UnregisteredError(f"{refusal}. If this lasts, check ven_name and ven_id.")
        if not code.startswith("2"):
            raise RefusedError(refusal, code=code)
        return reply

    async def acknowledge(
        self, service: str, name: str, request_id: str, *parts: Element, ok: bool = True
    ) -> None:
        code = 200 if ok else int(INVALID_ID)
        try:
            await self.post(
                service, messages.acknowledge(name, self.ven_id, request_id, *parts, code=code)
            )
        except (RefusedError, UnregisteredError, PayloadError) as error:
            log.debug("%s was not taken: %s", name, error)

    def _wrap(self, message: Element) -> bytes:
        signed = messages.oadr.oadrSignedObject({f"{{{_OADR}}}Id": "oadrSignedObject"}, message)
        parts = [self._signer.sign(signed, _now()), signed] if self._signer else [signed]
        # Joined as text, because moving a signed tree under a parent rewrites its prefixes.
        inside = "".join(etree.tostring(part, encoding="unicode") for part in parts)
        return (
            '<?xml version="1.0" encoding="UTF-8"?>'
            f'<oadr:oadrPayload xmlns:oadr="{_OADR}">{inside}</oadr:oadrPayload>'
        ).encode()


def _now() -> datetime:
    return datetime.now(UTC)
