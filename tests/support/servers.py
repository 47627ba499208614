"""Real servers on loopback, started by the tests and stopped by process id."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psycopg
import pytest
import redis

from bulkfit.queue.embedded import server_binary

PASSWORD = "s3cret-Passw0rd"


def needs(available, reason):
    """Skip the test if something that it needs is absent. In CI, fail it instead."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def until(condition, seconds=90):
    """Wait for a condition to hold, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.03)
    return value


def free_port():
    """Return a port that is not in use.

    It lies below the ephemeral range, so that no client takes it while its server restarts.
    """
    while True:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", 15_000 + secrets.randbelow(15_000)))
                return probe.getsockname()[1]
            except OSError:
                continue


class Server:
    """A server process on a free port, which runs for the length of a `with` block."""

    stop_signal = signal.SIGKILL
    host = "127.0.0.1"

    def __init__(self):
        self.port = free_port()
        self.process = None

    def launch(self, *command, **options):
        """Start a command, and wait until it accepts connections."""
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(list(map(str, command)), **quiet, **options)
        until(lambda: self.process.poll() is not None or self.is_up())
        assert self.process.poll() is None, f"{command[0]} did not start"

    def is_up(self):
        """Tell whether the server accepts connections."""
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0

    def stop(self):
        """Stop the server abruptly, and wait until it has ended."""
        self.process.send_signal(self.stop_signal)
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Redis(Server):
    """A Redis or Valkey that needs a password and saves nothing."""

    binary = server_binary()

    def __init__(self, *options, password=PASSWORD):
        super().__init__()
        self.options, self.password = options, password

    @property
    def url(self):
        """The URL for BULKFIT_BROKER_URL."""
        return f"redis://:{self.password}@{self.host}:{self.port}/0"

    def start(self):
        """Start the server, empty."""
        options = ["--bind", self.host, "--save", "", "--requirepass", self.password]
        self.launch(self.binary, "--port", self.port, *options, *self.options)

    def client(self):
        """Return a new client of this server."""
        return redis.Redis.from_url(self.url, socket_timeout=5)


def _find_postgres_programs():
    """Return the folder of PostgreSQL's server programs, or None.

    Debian keeps them off PATH, and a client's package has pg_config but no server.
    """
    folders = [Path(initdb).resolve().parent] if (initdb := shutil.which("initdb")) else []
    versions = Path("/usr/lib/postgresql").glob("[0-9]*/bin")
    folders += sorted(versions, key=lambda folder: float(folder.parent.name), reverse=True)
    if shutil.which("pg_config"):
        output = subprocess.run(["pg_config", "--bindir"], capture_output=True, text=True).stdout
        folders.append(Path(output.strip()))
    return next((folder for folder in folders if (folder / "postgres").is_file()), None)


class Postgres(Server):
    """A new PostgreSQL cluster in a temporary folder, run with the machine's programs."""

    stop_signal = signal.SIGQUIT  # as in a crash: the next start recovers from the log
    bin = _find_postgres_programs()

    def __enter__(self):
        needs(self.bin, "needs PostgreSQL's server, as from `apt-get install postgresql`")
        self.folder, self.user = Path(tempfile.mkdtemp(prefix="bulkfit-postgres-")), {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            self.user = {"user": 65534, "group": 65534, "extra_groups": [], "cwd": "/"}
            os.chown(self.folder, 65534, 65534)
        (self.folder / "password").write_text(PASSWORD)
        options = ["-U", "admin", "-A", "password", "-E", "UTF8", "--locale=C", "--no-sync"]
        command = [self.bin / "initdb", self.folder / "data", "--pwfile", self.folder / "password"]
        subprocess.run([*command, *options], check=True, capture_output=True, **self.user)
        (self.folder / "data" / "pg_hba.conf").write_text("host all all samenet password\n")
        return super().__enter__()

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def start(self):
        """Start the server on the data that it had before."""
        options = ["-p", self.port, "-h", self.host, "-k", ""]
        self.launch(self.bin / "postgres", "-D", self.folder / "data", *options, **self.user)

    def url(self, database="postgres"):
        """Return the URL of a database."""
        return f"postgresql://admin:{PASSWORD}@{self.host}:{self.port}/{database}"

    def is_up(self):
        """Tell whether the server has finished its recovery and accepts logins."""
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True

    def new_database(self, options=""):
        """Create a database with these SQL options, and return its URL."""
        name = f"test_{secrets.token_hex(4)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)


class PgBouncer(Server):
    """A pooler in transaction mode, with so few sessions that its clients keep swapping them."""

    binary = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")

    def __init__(self, postgres):
        super().__init__()
        self.postgres = postgres

    def start(self):
        """Start the pooler."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder).chmod(0o755)
            Path(folder, "users").write_text(f'"admin" "{PASSWORD}"\n')
            Path(folder, "ini").write_text(
                f"[databases]\n* = host=127.0.0.1 port={self.postgres.port}\n[pgbouncer]\n"
                f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
                f"auth_type = plain\nauth_file = {folder}/users\npool_mode = transaction\n"
                "default_pool_size = 3\nserver_round_robin = 1\n"
                "server_reset_query_always = 1\nserver_reset_query = RESET ALL\n"
            )
            self.launch(self.binary, f"{folder}/ini", **self.postgres.user)

    def route(self, url):
        """Return the URL that reaches the same database through the pooler."""
        return url.replace(f":{self.postgres.port}/", f":{self.port}/")


class S3(Server):
    """An S3 server, which is moto's."""

    def start(self):
        """Start the server, with no buckets."""
        self.launch(sys.executable, "-m", "moto.server", "-H", self.host, "-p", self.port)

    @property
    def environment(self):
        """The variables that point an S3 client at this server, and at nothing else."""
        return {
            "AWS_ENDPOINT_URL": f"http://{self.host}:{self.port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
