"""The IEEE 2030.5 client against a small scripted server, over mutual TLS."""

import ssl
import time

import pytest
from aiohttp import web

from simulators.vtn.server import Server
from tests.gateway.demand_response.support import Willing, certificates, running, until

pytest.importorskip("py20305")

from py20305.client.tls import TlsConfig

from protocols.ieee2030_5.client import Ieee20305Client

NS = 'xmlns="urn:ieee:std:2030.5:ns" xmlns:au="https://csipaus.org/ns"'


def watts(name, value, multiplier=3):
    return f"<{name}><multiplier>{multiplier}</multiplier><value>{value}</value></{name}>"


def control(number, modes, start, status=0, created=1):
    return (
        f'<DERControl href="/derc/{number}" replyTo="/rsp" responseRequired="03">'
        f"<mRID>{number:032X}</mRID><creationTime>{created}</creationTime><EventStatus>"
        f"<currentStatus>{status}</currentStatus><dateTime>1</dateTime>"
        "<potentiallySuperseded>false</potentiallySuperseded></EventStatus>"
        f"<interval><duration>600</duration><start>{start}</start></interval>"
        f"<DERControlBase>{modes}</DERControlBase></DERControl>"
    )


class Utility(Server):
    path = "/dcap"

    def __init__(self, pki, lfdi):
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki.ca.pem)
        tls.verify_mode = ssl.CERT_REQUIRED
        tls.load_cert_chain(pki.server.pem, pki.server.key)
        super().__init__("127.0.0.1", 0, tls)
        self.lfdi, self.controls, self.responses = lfdi, [], []

    def _application(self):
        application = web.Application()
        application.router.add_route("*", "/{name}", self._serve)
        return application

    async def _serve(self, request):
        if request.method == "POST":
            self.responses.append(await request.text())
            return web.Response(status=201)
        one, count = 'all="1" results="1"', len(self.controls)
        tag, attributes, body = {
            "/dcap": ("DeviceCapability", "", '<EndDeviceListLink href="/edev" all="1"/>'),
            "/edev": (
                "EndDeviceList",
                one,
                f'<EndDevice href="/edev/1"><lFDI>{self.lfdi}</lFDI><sFDI>1</sFDI>'
                '<changedTime>1</changedTime><FunctionSetAssignmentsListLink href="/fsa" all="1"/>'
                "</EndDevice>",
            ),
            "/fsa": (
                "FunctionSetAssignmentsList",
                one,
                '<FunctionSetAssignments href="/fsa/1"><DERProgramListLink href="/derp" all="1"/>'
                f"<mRID>{0xF5A:032X}</mRID></FunctionSetAssignments>",
            ),
            "/derp": (
                "DERProgramList",
                one,
                f'<DERProgram href="/derp/1"><mRID>{0xAB:032X}</mRID>'
                '<DefaultDERControlLink href="/dderc"/><DERControlListLink href="/derc" all="1"/>'
                "<primacy>1</primacy></DERProgram>",
            ),
            "/dderc": (
                "DefaultDERControl",
                "",
                f"<mRID>{0xDD:032X}</mRID>"
                f"<DERControlBase>{watts('au:opModExpLimW', 15, 2)}</DERControlBase>",
            ),
            "/derc": ("DERControlList", f'all="{count}" results="{count}"', "".join(self.controls)),
        }[request.path]
        text = f'<{tag} {NS} href="{request.path}" {attributes}>{body}</{tag}>'
        return web.Response(text=text, content_type="application/sep+xml")


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return certificates(tmp_path_factory.mktemp("pki"), "server", "depot")


def client(server, pki, depot):
    tls = TlsConfig(pki.depot.pem, pki.depot.key, pki.ca.pem)
    return running(Ieee20305Client(server.url, tls, depot, poll_s=0.05, retry_s=0.01))


def said(event):
    return {(s.name, s.intervals[0].value, s.unit) for s in event.signals}


async def test_controls_arrive_with_their_own_end_and_import_positive(pki):
    depot, now = Willing(), int(time.time())
    async with Utility(pki, pki.depot.digest[:20].hex()) as server:
        limits = "<opModMaxLimW>2500</opModMaxLimW>" + watts("opModMaxLimWAbsorb", 40)
        server.controls = [
            control(1, limits + watts("au:opModImpLimW", 3, 5), now),
            control(2, "<opModFixedW>5000</opModFixedW>", now + 900),
            control(3, watts("opModTargetW", -20), now + 1800, created=2),
        ]
        async with client(server, pki, depot):
            await until(lambda: depot.link() == "up" and server.responses)
            first, second, third, default = depot.events.values()
            server.controls[0] = control(1, limits, now, status=2)
            del server.controls[1]
            await until(lambda: list(depot.events) == [third.id, default.id])
            await server.stop()
            await until(lambda: depot.link() != "up")
            assert list(depot.events) == [third.id, default.id]
            await server.start()
            await until(lambda: depot.link() == "up")
    assert said(first) == {
        ("DISCHARGE_LIMIT", 25, "percent"),
        ("CHARGE_LIMIT", 40, "kW"),
        ("IMPORT_CAPACITY_LIMIT", 300, "kW"),
    }
    assert {i.end.timestamp() for s in first.signals for i in s.intervals} == {now + 600}
    assert said(second) == {("FLEET_TARGET", -50, "percent")}
    assert said(third) == {("FLEET_TARGET", 20, "kW")}
    assert (said(default), default.end) == ({("EXPORT_CAPACITY_LIMIT", 1.5, "kW")}, None)
    assert third.rank < second.rank < default.rank


async def test_controls_for_another_device_are_not_taken(pki):
    depot = Willing()
    async with Utility(pki, "AB" * 20) as server, client(server, pki, depot):
        assert pki.depot.digest[:20].hex().upper() in await until(depot.link)
    assert not depot.events
