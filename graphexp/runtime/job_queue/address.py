"""Finds the one Redis server that holds our keys: given, named by Sentinel, or a Cluster's node."""

import re
from typing import Any

from redis import RedisError
from redis.connection import Connection, SSLConnection, parse_url
from redis.sentinel import Sentinel

from graphexp.errors import InputError, UnavailableError

SOCKET_TIMEOUT = 10.0
BLOCK_SECONDS = 0.5
"""How long a blocking read waits: well under the socket's timeout, and SIGTERM is noticed soon."""

_URL = re.compile(
    r"(?:redis|valkey)(?P<tls>s?)(?:\+(?P<mode>sentinel|cluster))?://(?P<login>[^/?]*@)?"
    r"(?P<hosts>[^/?@]+)(?P<path>/[^?]*)?(?P<query>\?.*)?"
)
# These outrank the URL, so that replies have one shape, are bytes, and no command is sent twice.
_FIXED_OPTIONS = {"protocol": 2, "decode_responses": False, "retry_on_timeout": False}


class RedisAddress:
    """A Redis URL, in any form of docs/operations.md. A `password` outranks the URL's."""

    def __init__(self, url: str, password: str | None = None) -> None:
        self._master_name = ""
        self._hosts: list[tuple[str, int]] = []
        try:
            options = self._parse(url)
        except ValueError:
            raise InputError(
                "The Redis URL is unusable. Give redis://HOST:PORT, rediss://HOST:PORT, "
                "unix:///PATH, redis+sentinel://HOST:PORT,.../MASTER or "
                "redis+cluster://HOST:PORT,..., with special characters percent-encoded."
            ) from None
        self.connection_class_name: str = options.pop("connection_class", Connection).__name__
        """redis and redis.asyncio each have a class of this name."""
        self._sentinel_password = options.pop("sentinel_password", None)
        timeouts = {"socket_timeout": SOCKET_TIMEOUT, "socket_connect_timeout": 2.0}
        self._options = {**timeouts, **options, **_FIXED_OPTIONS}
        if password:
            self._options["password"] = password
        self._slot_owner: tuple[str, int] | None = None

    def _parse(self, url: str) -> dict[str, Any]:
        if url.startswith("unix://"):
            return parse_url(url)  # type: ignore[no-untyped-call]
        parts = _URL.fullmatch(url)
        if not parts:
            raise ValueError(url)
        path = parts["path"] or ""
        if parts["mode"] == "sentinel":
            _, self._master_name, *rest = path.split("/")
            path = "/" + "".join(rest)
        for host in parts["hosts"].split(","):
            plain = (
                f"redis{parts['tls']}://{parts['login'] or ''}{host}{path}{parts['query'] or ''}"
            )
            options: dict[str, Any] = parse_url(plain)  # type: ignore[no-untyped-call]
            default_port = 26379 if self._master_name else 6379
            self._hosts.append(
                (options.pop("host", "localhost"), options.pop("port", default_port))
            )
        return options

    def __str__(self) -> str:
        """Without credentials, for messages and logs."""
        hosts = ",".join(f"{host}:{port}" for host, port in self._hosts)
        if self._master_name:
            return f"{hosts}/{self._master_name}"
        return self._options.get("path") or hosts

    def connection_options(self) -> dict[str, Any]:
        """The arguments for a new connection. Blocks while Sentinel is asked."""
        if not self._hosts:  # A Unix socket.
            return dict(self._options)
        if self._master_name:
            host, port = self._ask_sentinel()
        else:
            host, port = self._slot_owner or self._hosts[0]
        return {**self._options, "host": host, "port": port}

    def follow_redirection(self, host: str, port: int) -> None:
        """A Cluster node has named the owner of our slot. An empty host means its own."""
        asked_host, _ = self._hosts[0]
        self._slot_owner = (host or asked_host, port)

    def try_next_host(self) -> None:
        """The server has failed, so the next connection starts from the URL's next host."""
        self._slot_owner = None
        self._hosts = self._hosts[1:] + self._hosts[:1]

    def _ask_sentinel(self) -> tuple[str, int]:
        options = {key: value for key, value in self._options.items() if key.startswith("ssl_")}
        options |= {"socket_timeout": 1.0, "socket_connect_timeout": 1.0, "retry": None}
        options |= {
            "ssl": self.connection_class_name == SSLConnection.__name__,
            "password": self._sentinel_password,
        }
        sentinel: Any = Sentinel(self._hosts, sentinel_kwargs=options)
        try:
            return sentinel.discover_master(self._master_name)
        except RedisError:  # Its text is left out, since it shows each connection's settings.
            raise UnavailableError(
                f"No Sentinel at {self} names a healthy master. Check the Sentinels and the URL."
            ) from None
        finally:
            for client in sentinel.sentinels:
                client.close()
