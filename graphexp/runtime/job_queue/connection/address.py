"""Finds the one Redis server that holds our keys: given, named by Sentinel, or a Cluster's node."""

import re
import threading
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from types import ModuleType
from typing import Any, Self

import redis.connection
from redis.connection import Connection, SSLConnection, parse_url
from redis.credentials import CredentialProvider

from graphexp.errors import InputError
from graphexp.runtime.job_queue.connection.cluster import Router
from graphexp.runtime.job_queue.connection.failures import REDIS_ERRORS
from graphexp.runtime.job_queue.connection.script import Command
from graphexp.runtime.job_queue.connection.sentinels import Endpoint, Sentinels

SOCKET_TIMEOUT = 10.0
BLOCK_SECONDS = 0.5
"""How long a blocking read waits: well under the socket's timeout, and SIGTERM is noticed soon."""

_URL = re.compile(
    r"(?:redis|valkey)(?P<tls>s?)(?:\+(?P<mode>sentinel|cluster))?://(?P<login>[^/?]*@)?"
    r"(?P<hosts>[^/?@]+)(?P<path>/[^?]*)?(?P<query>\?.*)?"
)
# These outrank the URL, so that replies have one shape, are bytes, and no command is sent twice.
_FIXED_OPTIONS = {"protocol": 2, "decode_responses": False, "retry_on_timeout": False}
_SENTINEL_TIMEOUT = 1.0


class _Login(CredentialProvider):
    def __init__(self, username: str | None, read_password: Callable[[], str]) -> None:
        self._username, self._read_password = username, read_password

    def get_credentials(self) -> tuple[str] | tuple[str, str]:
        password = self._read_password()
        return (self._username, password) if self._username else (password,)

    async def get_credentials_async(self) -> tuple[str] | tuple[str, str]:
        return self.get_credentials()


class RedisAddress:
    """A Redis URL, in any form of docs/redis.md. A process's connections all share one.

    Args:
        url: The URL.
        password: It outranks the URL's. A function is asked for it at each new connection.
    """

    def __init__(self, url: str, password: str | Callable[[], str] | None = None) -> None:
        self.is_cluster = False
        """A plain URL may turn out to be one of a Cluster's nodes, too."""
        self._master_name = ""
        self._hosts: list[Endpoint] = []
        try:
            options = self._parse(url)
        except ValueError:
            raise InputError(
                "The Redis URL is unusable. Give redis://HOST:PORT, rediss://HOST:PORT, "
                "unix:///PATH, redis+sentinel://HOST:PORT,.../MASTER or "
                "redis+cluster://HOST:PORT,..., with special characters percent-encoded."
            ) from None
        # redis and redis.asyncio each have a class of this name.
        self._class_name: str = options.pop("connection_class", Connection).__name__
        self._sentinel_password = options.pop("sentinel_password", None)
        if callable(password):
            options.pop("password", None)
            options["credential_provider"] = _Login(options.pop("username", None), password)
        elif password:
            options["password"] = password
        timeouts = {"socket_timeout": SOCKET_TIMEOUT, "socket_connect_timeout": 2.0}
        self._options = {**timeouts, **options, **_FIXED_OPTIONS}
        self._router: Router | None = None
        self._making_router = threading.Lock()
        self._node = self._hosts[0] if self._hosts else None
        self.sentinels: Sentinels | None = None
        if self._master_name:
            self.sentinels = Sentinels(self._hosts, self._master_name, self._connect_to_sentinel)
        self.has_replica: bool | None = None
        """Without Sentinel, whether the server had one at the last look. None before the first."""

    def _parse(self, url: str) -> dict[str, Any]:
        if url.startswith("unix://"):
            return parse_url(url)  # type: ignore[no-untyped-call]
        parts = _URL.fullmatch(url)
        if not parts:
            raise ValueError(url)
        self.is_cluster = parts["mode"] == "cluster"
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

    @property
    def server(self) -> Endpoint | None:
        """Where our keys are, as last heard. A connection to any other server is out of date."""
        if self.sentinels is None:
            return self._node
        return self.sentinels.latest.master if self.sentinels.latest else None

    @property
    def socket_timeout(self) -> float:
        return self._options["socket_timeout"]

    @property
    def is_migrating(self) -> bool:
        """Whether commands are waiting for a Cluster to finish moving our slot."""
        return self._router is not None and self._router.is_migrating

    def locate(self) -> Endpoint | None:
        """As `server`, but the Sentinels are asked if there are any. It blocks meanwhile."""
        return self.sentinels.survey().master if self.sentinels else self._node

    def of_server(self, server: Endpoint) -> Self:
        """The address of one other server, such as a replica, with the same login."""
        other = copy(self)
        other.sentinels, other._router, other._hosts, other._node = None, None, [server], server
        other._master_name = ""
        if other._options.get("path"):
            other._class_name, other._options = Connection.__name__, dict(self._options)
            del other._options["path"]
        return other

    def new_connection(self, module: ModuleType, server: Endpoint | None, **options: Any) -> Any:
        """A connection of redis-py's, from its blocking or its asyncio `module`."""
        place = {"host": server[0], "port": server[1]} if server else {}
        return self._instantiate(module, {**self._options, **place, **options})

    def route(self, command: Command) -> Any:
        """Send a command that a Cluster's node has redirected. It raises redis-py's errors."""
        with self._making_router:
            if self._router is None:
                options = {**self._options, "ssl": self._class_name == SSLConnection.__name__}
                options.pop("db", None)  # A Cluster has only one, and redis-py refuses the option.
                self._router = Router(self._hosts, options)
                self.is_cluster = True
        try:
            return self._router.send(command)
        finally:
            self._node = self._router.owner or self._node

    def note_outage(self, server: Endpoint | None) -> None:
        """`server` has failed, so the next connection should try another if one can have our keys.

        It blocks while a Cluster is asked.
        """
        if self.sentinels or server is None or server != self._node:
            return
        if self._router:
            with suppress(*REDIS_ERRORS):
                self._router.read_slot_map()
                self._node = self._router.owner or self._node
        else:
            self._node = self._hosts[(self._hosts.index(server) + 1) % len(self._hosts)]

    def _connect_to_sentinel(self, sentinel: Endpoint) -> Any:
        options = {key: value for key, value in self._options.items() if key.startswith("ssl_")}
        options |= dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT)
        options |= {"host": sentinel[0], "port": sentinel[1], "password": self._sentinel_password}
        options |= {"protocol": 2, "decode_responses": True}
        return self._instantiate(redis.connection, options)

    def _instantiate(self, module: ModuleType, options: dict[str, Any]) -> Any:
        try:
            return getattr(module, self._class_name)(**options)
        except TypeError as error:
            raise InputError(f"The Redis URL has an unknown option; remove it ({error}).") from None
