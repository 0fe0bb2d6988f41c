"""A plain HTTP client for a stack's own port. It follows no redirect, and is no Connect library."""

import json
import struct
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection, HTTPMessage, HTTPSConnection
from ssl import SSLContext
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

RPC = "/graphexp.v1.AuditService/"
_ENVELOPE = struct.Struct(">BI")  # A message of a stream starts with its flags and its length.


class Reply(NamedTuple):
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def text(self):
        return " ".join(self.body.decode().split())

    @property
    def json(self):
        return json.loads(self.body)


@dataclass(frozen=True)
class Web:
    url: str
    token: str = ""
    context: SSLContext | None = None
    headers: dict = field(default_factory=dict)

    def with_headers(self, **headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return replace(self, headers=self.headers | named)

    def signed_in(self):
        """The same caller, with a session in place of the token."""
        cookie = self.post("/sign-in", token=self.token).headers["set-cookie"]
        return replace(self, token="").with_headers(cookie=cookie.partition(";")[0])

    def get(self, path):
        return self.send("GET", path)

    def post(self, path, **form):
        body = urlencode(form, doseq=True)
        return self.send("POST", path, body, "application/x-www-form-urlencoded")

    def call(self, rpc, request):
        return self.send("POST", RPC + rpc, json.dumps(request), "application/json")

    def send(self, method, path, body=None, content_type=None):
        with self._open(method, path, body, content_type) as response:
            return Reply(response.status, response.headers, response.read())

    def stream(self, rpc, request):
        """Yields the messages. The last one has an `error`, or is empty."""
        body = json.dumps(request).encode()
        enveloped = _ENVELOPE.pack(0, len(body)) + body
        with self._open("POST", RPC + rpc, enveloped, "application/connect+json") as response:
            assert response.status == 200
            while start := response.read(_ENVELOPE.size):
                _flags, length = _ENVELOPE.unpack(start)
                yield json.loads(response.read(length))

    def _open(self, method, path, body, content_type):
        address = urlsplit(self.url).netloc
        if self.context:
            connection = HTTPSConnection(address, timeout=120, context=self.context)
        else:
            connection = HTTPConnection(address, timeout=120)
        headers = {"connection": "close"}
        if self.token:
            headers["authorization"] = f"Bearer {self.token}"
        if content_type:
            headers["content-type"] = content_type
        connection.request(method, path, body, headers | self.headers)
        return connection.getresponse()
