"""Publish wakeups, the one kind of message that bulkfit sends: "there may be a task to claim".

A wakeup names no task. Redis serves messages first in, first out, so a small job's messages would
wait behind all those of a huge one. Instead, the ledger decides whose turn it is.
"""

from __future__ import annotations

import re
import ssl
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlsplit

from bulkfit import system
from bulkfit.errors import BrokerError, UsageError
from bulkfit.queue import embedded
from bulkfit.settings import Settings

QUEUE = "bulkfit"
CELERY_TASK = "bulkfit.run_next"  # on the wire, so it must not change
MAX_AT_ONCE = 256
_TIMEOUT_SECONDS = 2
_BAD_OPTION = (TypeError, ValueError)  # what the drivers raise for a wrong option in a URL


class WrongUrlError(BrokerError):
    """The password, an option or the kind of server is wrong, which waiting will not mend."""


class BrokerAddress(NamedTuple):
    """What kombu and Celery need in order to connect."""

    url: str
    tls: dict[str, Any] | bool  # False without TLS
    transport_options: dict[str, Any]


@dataclass(frozen=True)
class Broker:
    """The queue of one database, in the Redis server that the settings name or the embedded one."""

    settings: Settings
    installation_id: str

    def __post_init__(self) -> None:
        check_url(self.settings)

    def address(self) -> BrokerAddress:
        """Return how to connect to the server."""
        url = self.settings.broker_url or f"redis+socket://{embedded.socket_path(self.settings)}"
        url = url.replace(";", "%3B")  # kombu would split it there
        transport = {
            # The braces keep all keys in one slot of a server in cluster mode.
            "global_keyprefix": f"bulkfit:{{{self.installation_id}}}:",
            # An acknowledgement that Redis misses would cost Celery that slot for good, and a lost
            # wakeup costs nothing. So keep acknowledgements in memory.
            "ack_emulation": False,
            "socket_timeout": _TIMEOUT_SECONDS,
            "socket_connect_timeout": _TIMEOUT_SECONDS,
        }
        parts = urlsplit(url)
        if parts.scheme != "rediss":
            return BrokerAddress(url, False, transport)
        # Left to itself, kombu would not check the server's certificate.
        tls: dict[str, Any] = dict(parse_qsl(parts.query))
        demand = tls.get("ssl_cert_reqs", "required").upper().removeprefix("CERT_")
        tls["ssl_cert_reqs"] = ssl.CERT_NONE if demand == "NONE" else ssl.CERT_REQUIRED
        check = tls.get("ssl_check_hostname", "true").lower() not in ("false", "0", "no")
        tls["ssl_check_hostname"] = check and demand != "NONE"
        return BrokerAddress(parts._replace(query="").geturl(), tls, transport)

    def publish(self, count: int) -> None:
        """Publish some wakeups.

        If the embedded broker is not running then no worker is, and nothing is sent. The first
        worker to start finds the tasks by itself.
        """
        if count and (self.settings.broker_url or embedded.socket_path(self.settings).exists()):
            with self._channel() as channel:
                _send(channel, count)

    def publish_if_empty(self, count: int) -> None:
        """Publish wakeups only if none is waiting, so that they cannot pile up."""
        with self._channel() as channel:
            if not channel.queue_declare(QUEUE).message_count:
                _send(channel, count)

    def check(self) -> None:
        """Raise BrokerError unless the server allows what a worker does, tried on a spare key."""
        key = f"check-{uuid.uuid4()}"
        with self._channel() as channel, channel.conn_or_acquire() as client:
            client.lpush(key, "")
            client.brpop([key], 1)
            channel.queue_declare(QUEUE)

    @contextmanager
    def _channel(self) -> Iterator[Any]:
        """Open a channel for the length of a block. Any failure becomes a BrokerError."""
        import kombu
        import redis

        url, tls, transport = self.address()
        transport["max_retries"] = 0
        connection = None
        try:
            connection = kombu.Connection(url, ssl=tls, transport_options=transport)
            yield connection.default_channel
        except (kombu.exceptions.KombuError, redis.RedisError, OSError, *_BAD_OPTION) as error:
            error_type, advice = _diagnose(error.__cause__ or error)
            text = f"cannot use the broker {self.settings.broker_url or url} ({error}): {advice}"
            raise error_type(self.settings.redact(text)) from None
        finally:
            if connection is not None:
                with suppress(Exception):
                    connection.release()


def _diagnose(error: BaseException) -> tuple[type[BrokerError], str]:
    """Return the error to raise for a driver's error, and the advice to give."""
    from redis import exceptions

    if isinstance(error, exceptions.MovedError):
        return WrongUrlError, (
            "it is one node of a cluster, and Celery cannot follow redirections: in "
            f"BULKFIT_BROKER_URL, name {error.host}:{error.port}, which holds bulkfit's keys, or "
            "a server without shards"
        )
    if isinstance(error, exceptions.ReadOnlyError):
        return WrongUrlError, "it is a replica: name its primary in BULKFIT_BROKER_URL"
    if isinstance(error, exceptions.NoPermissionError):
        return WrongUrlError, "give the user in BULKFIT_BROKER_URL all rights to the keys bulkfit:*"
    if re.search("SELECT is not allowed|DB index", str(error)):
        return WrongUrlError, "end BULKFIT_BROKER_URL in /0"
    if isinstance(error, (exceptions.AuthenticationError, *_BAD_OPTION)):
        return WrongUrlError, "check the password and the options in BULKFIT_BROKER_URL"
    return BrokerError, "check that it is up, and that BULKFIT_BROKER_URL is right"


def check_url(settings: Settings) -> None:
    """Raise UsageError unless the settings name a broker that this system could use."""
    if settings.broker_url is None:
        system.check_can_run_workers()
    try:
        parts = urlsplit(settings.broker_url or "redis://")
        is_tcp = parts.scheme in ("redis", "rediss") and re.fullmatch(r"/?[0-9]*", parts.path)
        # A # or ? in a password would turn its start into a port, which errors name.
        is_cut = "@" in parts.fragment or "@" in parts.query.partition("=")[0]
        if (is_tcp and parts.port != 0 and not is_cut) or parts.scheme == "redis+socket":
            return
    except ValueError:
        pass
    raise UsageError(
        "BULKFIT_BROKER_URL must look like redis://:password@host:6379/0, rediss://... for TLS, or "
        "redis+socket:///path, with any special character in the password percent-encoded"
    )


def _send(channel: Any, count: int) -> None:
    """Send wakeups in version 2 of Celery's protocol.

    Writing them directly spares a producer the import of Celery, and the effect of its variables.
    """
    import kombu

    producer = kombu.Producer(channel, routing_key=QUEUE, serializer="json")
    for _ in range(min(count, MAX_AT_ONCE)):
        headers = {"lang": "py", "task": CELERY_TASK, "id": str(uuid.uuid4())}
        producer.publish([[], {}, {}], headers=headers, retry=False)
