"""Control goes on when a part cannot open its port or has a fault, and not when it has stalled."""

import itertools
import socket
from types import SimpleNamespace

import pytest
from aiohttp import web

from benchmarks.live.process import free_ports, until
from gateway.adapters.ocpp import OcppAdapter
from gateway.common.errors import InputError
from gateway.service.lifecycle import running

LISTENERS = [
    ("ocpp", "listen"),
    ("web", "listen"),
    ("ems", "modbus_listen"),
    ("ems", "bacnet_listen"),
]


def bound(key, port=0):
    holder = socket.socket(type=socket.SOCK_DGRAM if "bacnet" in key else socket.SOCK_STREAM)
    try:
        holder.bind(("127.0.0.1", port))
    except OSError:
        holder.close()
        raise
    return holder


def in_use(key, port):
    try:
        bound(key, port).close()
    except OSError:
        return True
    return False


def messages(service, kind):
    return [a.message for a in service.runtime.state.alarms.active.values() if a.kind == kind]


@pytest.mark.parametrize(("section", "key"), LISTENERS)
async def test_a_taken_port_costs_only_its_part_until_it_is_free(write, caplog, section, key):
    holders = {listener: bound(listener[1]) for listener in LISTENERS}
    ports = {listener: holder.getsockname()[1] for listener, holder in holders.items()}
    tables = {"ocpp": {}, "web": {}, "ems": {"bacnet_device_id": 7}}
    for (table, name), port in ports.items():
        tables[table][name] = f"127.0.0.1:{port}"
    with holders.pop((section, key)) as other:
        for holder in holders.values():
            holder.close()
        async with running(write(**tables)) as service:
            [message] = messages(service, "port")
            assert f"[{section}] {key}: cannot listen" in message
            assert message in "".join(r.message for r in caplog.records if r.levelname == "WARNING")
            assert all(in_use(name, ports[table, name]) for table, name in holders)
            await until(lambda: service.runtime.loop.cycles)
            other.close()
            await until(lambda: not messages(service, "port"))
            assert in_use(key, ports[section, key])


async def test_the_alarm_of_a_taken_web_port_reaches_the_webhook(write):
    posts, [port] = [], free_ports(1)

    async def receive(request):
        posts.append(await request.text())
        return web.Response()

    receiver = web.ServerRunner(web.Server(receive))
    await receiver.setup()
    await web.TCPSite(receiver, "127.0.0.1", port).start()
    with bound("web") as other:
        listen = f"127.0.0.1:{other.getsockname()[1]}"
        path = write(web={"listen": listen, "alarm_webhook": f"http://127.0.0.1:{port}/"})
        async with running(path):
            await until(lambda: "[web] listen: cannot listen" in "".join(posts))
    await receiver.cleanup()


@pytest.mark.usefixtures("no_web")
async def test_a_reload_that_gives_up_a_taken_port_ends_its_alarm(write):
    with bound("modbus") as other:
        async with running(write()) as service:
            write(ems={"modbus_listen": f"127.0.0.1:{other.getsockname()[1]}"})
            await service.reload()
            assert messages(service, "port")
            write()
            await service.reload()
            assert not messages(service, "port")


@pytest.mark.usefixtures("no_web")
async def test_a_link_that_cannot_be_built_is_left_out_until_a_reload(write, monkeypatch):
    def refuse(*_):
        raise InputError("It needs an extra.")

    monkeypatch.setattr("gateway.runtime.adapter_registry.UtilityAdapter", refuse)
    async with running(write()) as service:
        assert "It needs an extra." in messages(service, "site_file")[0]
        await until(lambda: service.runtime.loop.cycles)
        monkeypatch.undo()
        await service.reload()
        assert not messages(service, "site_file")


@pytest.mark.usefixtures("no_web")
async def test_a_part_with_a_fault_is_restarted_with_an_alarm_and_its_port(write, monkeypatch):
    probes = itertools.count()

    def fail_once(_):
        if next(probes) == 0:
            raise RuntimeError("a bug")

    monkeypatch.setattr("gateway.adapters.ocpp.adapter._PROBE_S", 0.01)
    monkeypatch.setattr(OcppAdapter, "_probe_links", fail_once)
    async with running(write()) as service:
        [message] = await until(lambda: messages(service, "internal"), 10)
        assert "the chargers' server" in message
        await until(lambda: in_use("ocpp", service.runtime.site.ocpp.listen.port), 10)
        assert service.runtime.loop.healthy


@pytest.mark.usefixtures("no_web")
async def test_only_a_finished_cycle_feeds_the_watchdog(write, monkeypatch):
    """The loop's clock runs fast, so that the attempts span more than the unit's WatchdogSec."""
    notes, attempts, seconds = [], [], itertools.count(step=2)
    monkeypatch.setattr("gateway.runtime.control_loop.notify", notes.append)
    monkeypatch.setattr(
        "gateway.runtime.control_loop.time", SimpleNamespace(monotonic=lambda: next(seconds))
    )

    def stall():
        attempts.append(None)
        raise RuntimeError("a bug")

    async with running(write()) as service:
        loop = service.runtime.loop
        await until(lambda: notes.count("WATCHDOG=1") >= 2, 10)
        with monkeypatch.context() as broken:
            broken.setattr(service.runtime.controller, "cycle", stall)
            notes.clear()
            await until(lambda: len(attempts) > 10, 10)
            assert (notes, loop.healthy) == ([], False)
        await until(lambda: notes, 10)
