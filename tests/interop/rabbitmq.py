"""RabbitMQ 4 as an airport would run it: a durable queue, behind mutual TLS, on loopback only."""

import asyncio
import json
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from benchmarks.live.process import until
from tests.gateway.demand_response.support import certificates

PASSWORD = "a-long-shared-secret"
QUEUES = ("restarts", "bodies", "probe")
# A node that is named here starts no epmd of its own, which would listen on every interface.
_ERLANG = (
    "-sname rabbit@localhost -start_epmd false -kernel inet_dist_use_interface {127,0,0,1} "
    "-noinput +S 1:1 +sbwt none"
)


class RabbitMq:
    def __init__(self, folder, free_port):
        self.folder, self.plain_port, self.tls_port = folder, free_port(), free_port()
        self._epmd_port = str(free_port())
        self.files = files = certificates(folder, "broker", "depot")
        self._process = None
        rights = dict.fromkeys(("configure", "read", "write"), ".*") | {"vhost": "/"}
        names = ("airport", "depot")
        durable = {"vhost": "/", "durable": True, "auto_delete": False, "arguments": {}}
        definitions = {
            "vhosts": [{"name": "/"}],
            "users": [{"name": name, "password": PASSWORD, "tags": []} for name in names],
            "permissions": [{"user": name} | rights for name in names],
            "queues": [{"name": name} | durable for name in QUEUES],
        }
        (folder / "definitions.json").write_text(json.dumps(definitions))
        (folder / "plugins").write_text("[rabbitmq_auth_mechanism_ssl].")
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp.1 = 127.0.0.1:{self.plain_port}\n"
            f"listeners.ssl.1 = 127.0.0.1:{self.tls_port}\n"
            f"ssl_options.cacertfile = {files.ca.pem}\nssl_options.certfile = {files.broker.pem}\n"
            f"ssl_options.keyfile = {files.broker.key}\nssl_options.verify = verify_peer\n"
            "ssl_options.fail_if_no_peer_cert = true\nssl_cert_login_from = common_name\n"
            "auth_mechanisms.1 = PLAIN\nauth_mechanisms.2 = EXTERNAL\n"
            f"load_definitions = {folder}/definitions.json\n"
        )

    def __enter__(self):
        self._program = shutil.which("rabbitmq-server")
        assert self._program, "Put RabbitMQ 4's rabbitmq-server on PATH, as .ci/run does."
        self._path = f"{Path(self._program).parent}{os.pathsep}{os.environ['PATH']}"
        epmd = shutil.which("epmd", path=self._path)
        self._epmd = subprocess.Popen([epmd, "-address", "127.0.0.1", "-port", self._epmd_port])
        return self

    def __exit__(self, *_):
        self.end(signal.SIGKILL)
        self._epmd.kill()
        self._epmd.wait()

    async def up(self):
        """Start it, unless it runs."""
        if self._process is None:
            settings = {
                "CONFIG_FILE": self.folder / "rabbitmq.conf",
                "CONF_ENV_FILE": self.folder / "none",
                "ENABLED_PLUGINS_FILE": self.folder / "plugins",
                "MNESIA_BASE": self.folder / "data",
                "LOG_BASE": self.folder,
                "NODENAME": "rabbit@localhost",
                "SERVER_ADDITIONAL_ERL_ARGS": _ERLANG,
                "ALLOW_INPUT": "1",  # the script then becomes the broker, and a kill reaches it
            }
            env = os.environ | {f"RABBITMQ_{key}": str(value) for key, value in settings.items()}
            env |= {"HOME": str(self.folder), "PATH": self._path, "ERL_EPMD_PORT": self._epmd_port}
            self._process = subprocess.Popen([self._program], env=env, stdin=subprocess.DEVNULL)
        await until(lambda: self._listens() or self._process.poll() is not None, 120)
        assert self._process.poll() is None, f"RabbitMQ did not start; see {self.folder}"

    def _listens(self):
        with socket.socket() as trial:
            return trial.connect_ex(("127.0.0.1", self.tls_port)) == 0

    def end(self, signal_number):
        if self._process:
            self._process.send_signal(signal_number)
            self._process.wait()
            self._process = None

    def feed(self, queue, **keys):
        """A `[[feeds]]` table. With no username, the certificate is the login."""
        table = {
            "name": "A-CDM",
            "url": f"amqps://127.0.0.1:{self.tls_port}",
            "queue": f"/queues/{queue}",
            "ca_file": str(self.files.ca.pem),
            "certificate": str(self.files.depot.pem),
            "key": str(self.files.depot.key),
        }
        return {key: value for key, value in (table | keys).items() if value is not None}

    async def publish(self, queue, *messages):
        """Each is a body, or a message's fields. Returns once the broker has confirmed them."""
        from proton import Message

        def send(connection):
            sender = connection.create_sender(f"/queues/{queue}")
            for fields in messages:
                fields = fields if isinstance(fields, dict) else {"body": fields}
                sender.send(Message(durable=True, **fields))

        await asyncio.to_thread(self._as_the_airport, send)

    async def waiting(self, queue):
        """How many messages the queue has for the next subscriber."""
        from proton import Timeout

        def count(connection):
            receiver, found = connection.create_receiver(f"/queues/{queue}", credit=1000), 0
            receiver.link.drain(0)  # the broker says when it has sent all that it has
            connection.wait(lambda: not receiver.link.draining())
            try:
                while receiver.receive(timeout=0.1):
                    found += 1
            except Timeout:
                return found

        return await asyncio.to_thread(self._as_the_airport, count)

    def _as_the_airport(self, job):
        from proton.utils import BlockingConnection

        login = {"user": "airport", "password": PASSWORD, "allow_insecure_mechs": True}
        url = f"amqp://127.0.0.1:{self.plain_port}"
        connection = BlockingConnection(url, timeout=60, allowed_mechs="PLAIN", **login)
        try:
            return job(connection)
        finally:
            connection.close()
