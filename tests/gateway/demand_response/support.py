import asyncio
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from protocols.demand_response.values import OptResponse, ResourceReading


async def until(condition, timeout_s=30):
    async with asyncio.timeout(timeout_s):
        while not (found := condition()):
            await asyncio.sleep(0.01)
    return found


@asynccontextmanager
async def running(client):
    task = asyncio.create_task(client.run())
    try:
        yield client
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


class Willing:
    """A resource that accepts whatever it can read."""

    def __init__(self):
        self.events, self.listings, self.links, self.away = {}, [], [], []
        self.now = ResourceReading(-12.5, 30.0, True, False)

    def listed(self, listing):
        self.listings.append(listing)
        kept = {} if listing.complete else self.events
        self.events = kept | {event.id: event for event in listing.events}

    def answer(self, event_id):
        event = self.events[event_id]
        return OptResponse(event.revision, not event.problem, event.code)

    def link_changed(self, up, detail):
        self.links.append("up" if up else detail)

    def link(self):
        return self.links[-1] if self.links else ""

    def reading(self):
        return self.now

    def opt_schedules(self):
        return self.away

    def measure(self, quantity, event_id, start, end):
        return {"DEMAND": 80.0, "BASELINE": 50.0}.get(quantity)


def certificates(folder, *names):
    """An authority, and a certificate from it for each name, valid on loopback."""
    now, made = datetime.now(UTC), {}
    ca_key = ec.generate_private_key(ec.SECP256R1())
    for name in ("ca", *names):
        key = ca_key if name == "ca" else ec.generate_private_key(ec.SECP256R1())
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={n}") for n in (name, "ca"))
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), len(made) + 1, now - timedelta(1), now + timedelta(1)
        )
        signs = x509.KeyUsage(True, *[False] * 4, name == "ca", *[False] * 3)
        for extension, critical in (
            (x509.BasicConstraints(name == "ca", None), True),
            (signs, True),
            (x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False),
            (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()), False),
        ):
            builder = builder.add_extension(extension, critical)
        signed, pem = builder.sign(ca_key, hashes.SHA256()), serialization.Encoding.PEM
        files = SimpleNamespace(pem=folder / f"{name}.pem", key=folder / f"{name}.key")
        files.digest = signed.fingerprint(hashes.SHA256())
        files.pem.write_bytes(signed.public_bytes(pem))
        files.key.write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        made[name] = files
    return SimpleNamespace(**made)
