"""Finds the one Redis server that holds our keys: given, named by Sentinel, or a Cluster's node."""

import re
from typing import Any

from redis import RedisError
from redis.connection import Connection, SSLConnection, parse_url
from redis.sentinel import Sentinel

from graphexp.errors import InputError, UnavailableError

SOCKET_TIMEOUT = 10.0
BLOCK_SECONDS = 0.5
"""Of a blocking read: well under the socket's timeout, and short enough to notice SIGTERM."""

_URL = re.compile(
    r"(?:redis|valkey)(?P<tls>s?)(?:\+(?P<mode>sentinel|cluster))?://(?P<login>[^/?]*@)?"
    r"(?P<hosts>[^/?@]+)(?P<path>/[^?]*)?(?P<query>\?.*)?"
)
# Whatever a URL says: one shape of reply, as bytes, and no command is ever sent twice.
_FIXED = {"protocol": 2, "decode_responses": False, "retry_on_timeout": False}


class RedisAddress:
    def __init__(self, url: str, password: str | None = None) -> None:
        self._master = ""
        self._hosts: list[tuple[str, int]] = []
        try:
            options = self._parse(url)
        except ValueError:
            raise InputError(
                "The Redis URL is unusable. Give redis://HOST:PORT, rediss://HOST:PORT, "
                "unix:///PATH, redis+sentinel://HOST:PORT,.../MASTER or "
                "redis+cluster://HOST:PORT,..., with special characters percent-encoded."
            ) from None
        self.transport: str = options.pop("connection_class", Connection).__name__
        """The name of the connection class, which redis and redis.asyncio share."""
        self._sentinel_password = options.pop("sentinel_password", None)
        timeouts = {"socket_timeout": SOCKET_TIMEOUT, "socket_connect_timeout": 2.0}
        self._options = {**timeouts, **options, **_FIXED}
        if password:
            self._options["password"] = password
        self._owner: tuple[str, int] | None = None

    def _parse(self, url: str) -> dict[str, Any]:
        if url.startswith("unix://"):
            return parse_url(url)  # type: ignore[no-untyped-call]
        if not (parts := _URL.fullmatch(url)):
            raise ValueError(url)
        path = parts["path"] or ""
        if parts["mode"] == "sentinel":
            _, self._master, *rest = path.split("/")
            path = "/" + "".join(rest)
        for host in parts["hosts"].split(","):
            plain = (
                f"redis{parts['tls']}://{parts['login'] or ''}{host}{path}{parts['query'] or ''}"
            )
            options: dict[str, Any] = parse_url(plain)  # type: ignore[no-untyped-call]
            default_port = 26379 if self._master else 6379
            self._hosts.append(
                (options.pop("host", "localhost"), options.pop("port", default_port))
            )
        return options

    def __str__(self) -> str:
        """Without credentials, for messages and logs."""
        hosts = ",".join(f"{host}:{port}" for host, port in self._hosts)
        return self._options.get("path") or hosts + (f"/{self._master}" if self._master else "")

    def locate(self) -> dict[str, Any]:
        """The arguments for a new connection. Blocks while Sentinel is asked."""
        if not self._hosts:
            return dict(self._options)
        host, port = self._ask_sentinel() if self._master else self._owner or self._hosts[0]
        return {**self._options, "host": host, "port": port}

    def moved(self, host: str, port: int) -> None:
        """A Cluster node has named the owner of our slot."""
        self._owner = host or self._hosts[0][0], port

    def lost(self) -> None:
        """The server failed; the next connection asks another seed."""
        self._owner, self._hosts = None, self._hosts[1:] + self._hosts[:1]

    def _ask_sentinel(self) -> tuple[str, int]:
        options = {key: value for key, value in self._options.items() if key.startswith("ssl_")}
        options |= {"socket_timeout": 1.0, "socket_connect_timeout": 1.0, "retry": None}
        options |= {
            "ssl": self.transport == SSLConnection.__name__,
            "password": self._sentinel_password,
        }
        sentinel: Any = Sentinel(self._hosts, sentinel_kwargs=options)
        try:
            return sentinel.discover_master(self._master)
        except RedisError:  # Its text holds each connection's settings.
            raise UnavailableError(
                f"No Sentinel at {self} names a healthy master. Check the Sentinels and the URL."
            ) from None
        finally:
            for client in sentinel.sentinels:
                client.close()
