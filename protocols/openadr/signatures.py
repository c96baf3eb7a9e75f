"""XML signatures for 2.0b high security."""

import base64
import hashlib
import re
import ssl
import uuid
from datetime import datetime, timedelta

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from lxml import etree
from signxml.algorithms import SignatureConstructionMethod
from signxml.signer import XMLSigner
from signxml.verifier import SignatureConfiguration, XMLVerifier

from protocols.demand_response.values import PayloadError
from protocols.openadr.document import Element, name_of, text
from protocols.openadr.values import read_time, write_time

_PROPERTIES = "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties"
_C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
# A judgement: it allows for clocks that drift, and bounds how long nonces must be remembered.
_MAX_SKEW = timedelta(minutes=2)


class Signer:
    """Signs the VEN's messages with its certificate."""

    def __init__(self, certificate: bytes, key: bytes) -> None:
        self._certificate, self._key = certificate.decode(), key
        elliptic = isinstance(load_pem_private_key(key, None), ec.EllipticCurvePrivateKey)
        self._algorithm = "ecdsa-sha256" if elliptic else "rsa-sha256"

    def sign(self, signed_object: Element, now: datetime) -> Element:
        guard = etree.Element(
            f"{{{_PROPERTIES}}}ReplayProtect",
            {"Id": "replay", "Target": "#oadrSignedObject"},
            nsmap={"dsp": _PROPERTIES},
        )
        etree.SubElement(guard, f"{{{_PROPERTIES}}}timestamp").text = write_time(now)
        etree.SubElement(guard, f"{{{_PROPERTIES}}}nonce").text = uuid.uuid4().hex
        signer = XMLSigner(SignatureConstructionMethod.detached, self._algorithm, "sha256", _C14N)
        # Inclusive canonical form takes in the prefix that the wrapper will declare.
        signer.namespaces["oadr"] = signed_object.nsmap["oadr"]
        return signer.sign(
            signed_object,
            key=self._key,
            cert=self._certificate,
            reference_uri="#oadrSignedObject",
            signature_properties=guard,
        )


class Verifier:
    """Checks that a message is signed by the VTN's certificate, and is neither old nor repeated."""

    def __init__(self, fingerprint: str) -> None:
        self._fingerprint = re.sub("[^0-9a-f]", "", fingerprint.lower())
        self._seen: dict[str, datetime] = {}

    def verify(self, root: Element, now: datetime) -> Element:
        """The oadrSignedObject as it was signed. Nothing else in the message can be trusted."""
        certificate = self._certificate(root)
        try:
            results = XMLVerifier().verify(
                root,
                x509_cert=certificate,
                expect_config=SignatureConfiguration(expect_references=True),
            )
        except Exception as error:  # signxml passes on the errors of several libraries
            raise PayloadError(f"its signature is not valid ({error})") from None
        results = results if isinstance(results, list) else [results]
        signed = [result.signed_xml for result in results if result.signed_xml is not None]
        self._refuse_replay(signed, now)
        for part in signed:
            if name_of(part) == "oadrSignedObject":
                return part
        raise PayloadError("its signature does not cover the message")

    def _certificate(self, root: Element) -> str:
        try:
            der = base64.b64decode(text(root, "Signature/KeyInfo/X509Data/X509Certificate"))
        except ValueError:
            der = b""
        if not der:
            raise PayloadError("it is not signed, and vtn_fingerprint demands that")
        digest = hashlib.sha256(der).digest()
        if self._fingerprint not in (digest.hex(), digest[-10:].hex()):
            shown = digest[-10:].hex(":").upper()
            raise PayloadError(f"it is signed by {shown}, which is not vtn_fingerprint")
        return ssl.DER_cert_to_PEM_cert(der)

    def _refuse_replay(self, signed: list[Element], now: datetime) -> None:
        guard = next((node for part in signed for node in part.iter("{*}ReplayProtect")), None)
        nonce = text(guard, "nonce")
        if not nonce:
            raise PayloadError("its signature has no ReplayProtect")
        at = read_time(text(guard, "timestamp"), "the time of its signature")
        if abs(now - at) > _MAX_SKEW:
            raise PayloadError(f"it was signed at {write_time(at)}, so one of the clocks is wrong")
        self._seen = {old: then for old, then in self._seen.items() if now - then <= _MAX_SKEW}
        if nonce in self._seen:
            raise PayloadError("it repeats an earlier signed message")
        self._seen[nonce] = at
