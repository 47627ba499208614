"""Hosts as network namespaces on a private bridge. Nothing of the machine's own network changes."""

import ctypes
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

IP = shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin")


class Network:
    """Hosts on a bridge. The host `hub` holds the bridge, at the address HUB."""

    HUB = "10.99.0.1"

    def __init__(self):
        self._prefix = f"bulkfit-{secrets.token_hex(3)}"
        self._hosts = []

    def open(self):
        """Create the hub. Return None, or the reason why this machine does not allow it."""
        if not IP:
            return "needs iproute2"
        try:
            self._create_namespace("hub")
            self._ip("hub", "link add bridge0 type bridge")
            self._ip("hub", f"address add {self.HUB}/24 dev bridge0")
            self._ip("hub", "link set bridge0 up")
        except subprocess.CalledProcessError as error:
            return f"cannot make network namespaces here: {error.stderr.strip()}"
        return None

    def add(self, host):
        """Create a host, and connect it to the bridge."""
        self._create_namespace(host)
        self._ip(
            "hub", f"link add to-{host} type veth peer name eth0 netns {self._namespace(host)}"
        )
        self._ip("hub", f"link set to-{host} master bridge0 up")
        self._ip(host, f"address add 10.99.0.{len(self._hosts)}/24 dev eth0")
        self._ip(host, "link set eth0 up")

    @contextmanager
    def inside(self, host):
        """Make this thread's new sockets, threads and processes belong to a host, for a block."""
        with (
            Path("/proc/thread-self/ns/net").open() as original,
            Path("/var/run/netns", self._namespace(host)).open() as target,
        ):
            _enter(target)
            try:
                yield
            finally:
                _enter(original)

    def cut_off(self, host):
        """Drop all of a host's packets, without telling either side."""
        self._ip("hub", f"link set to-{host} nomaster")

    def reconnect(self, host):
        """Connect a host that was cut off."""
        self._ip("hub", f"link set to-{host} master bridge0")

    def close(self):
        """Remove all hosts."""
        for host in self._hosts:
            _run_ip("netns", "delete", self._namespace(host))

    def _namespace(self, host):
        """Return the name of a host's namespace."""
        return f"{self._prefix}-{host}"

    def _create_namespace(self, host):
        """Create a host's namespace, with only a loopback interface."""
        _run_ip("netns", "add", self._namespace(host))
        self._hosts.append(host)
        self._ip(host, "link set lo up")

    def _ip(self, host, command):
        """Run an `ip` command on a host."""
        _run_ip("-netns", self._namespace(host), *command.split())


def _enter(namespace):
    """Move this thread into the network namespace of an open file."""
    assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0


def _run_ip(*arguments):
    """Run `ip` with these arguments."""
    subprocess.run([IP, *arguments], check=True, capture_output=True, text=True)
