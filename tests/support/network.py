"""Hosts as network namespaces on a private bridge. Nothing of the machine's own network changes."""

import ctypes
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

IP = shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin")


class Network:
    """The namespace `hub` holds the bridge, at HUB. Each other host has a cable to it."""

    HUB = "10.99.0.1"

    def __init__(self):
        self._prefix = f"bulkfit-{secrets.token_hex(3)}"
        self._hosts = []

    def open(self):
        """Return why this machine does not allow it, or None."""
        if not IP:
            return "needs iproute2"
        try:
            self._make("hub")
            self._ip("hub", "link add bridge0 type bridge")
            self._ip("hub", f"address add {self.HUB}/24 dev bridge0")
            self._ip("hub", "link set bridge0 up")
        except subprocess.CalledProcessError as error:
            return f"cannot make network namespaces here: {error.stderr.strip()}"
        return None

    def add(self, host):
        self._make(host)
        self._ip("hub", f"link add to-{host} type veth peer name eth0 netns {self._name(host)}")
        self._ip("hub", f"link set to-{host} master bridge0 up")
        self._ip(host, f"address add 10.99.0.{len(self._hosts)}/24 dev eth0")
        self._ip(host, "link set eth0 up")

    @contextmanager
    def inside(self, host):
        """Meanwhile this thread's new sockets, threads and processes are that host's."""
        with (
            Path("/proc/thread-self/ns/net").open() as before,
            Path("/var/run/netns", self._name(host)).open() as there,
        ):
            _enter(there)
            try:
                yield
            finally:
                _enter(before)

    def cut_off(self, host):
        """Its packets vanish, and neither side is told."""
        self._ip("hub", f"link set to-{host} nomaster")

    def reconnect(self, host):
        self._ip("hub", f"link set to-{host} master bridge0")

    def close(self):
        for host in self._hosts:
            _run("netns", "delete", self._name(host))

    def _name(self, host):
        return f"{self._prefix}-{host}"

    def _make(self, host):
        _run("netns", "add", self._name(host))
        self._hosts.append(host)
        self._ip(host, "link set lo up")

    def _ip(self, host, command):
        _run("-netns", self._name(host), *command.split())


def _enter(namespace):
    assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0


def _run(*arguments):
    subprocess.run([IP, *arguments], check=True, capture_output=True, text=True)
