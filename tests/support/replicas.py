"""Replicas of the service behind one name, as a headless Service of Kubernetes has them."""

import copy
import itertools
import socketserver
import threading
from contextlib import ExitStack

import dns.message
import dns.rdatatype
import dns.rrset

from tests.support.servers import is_serving
from tests.support.tools import eventually


def start_another(child, *flags):
    """A process like `child`, with these flags overriding its own. It returns once that is up."""
    another = copy.copy(child)
    another.command = [*child.command, *map(str, flags)]
    another.start()
    assert another.read_announcement()
    return another


class _Answering(socketserver.BaseRequestHandler):
    def handle(self):
        packet, connection = self.request
        query = dns.message.from_wire(packet)
        response, question = dns.message.make_response(query), query.question[0]
        if question.rdtype == dns.rdatatype.A:
            hosts = self.server.hosts
            response.answer.append(dns.rrset.from_text_list(question.name, 0, "IN", "A", hosts))
        connection.sendto(response.to_wire(), self.client_address)


class Replicas(ExitStack):
    """The stack's own service is the first. Each other has its port on a new loopback address.

    `address` makes a client ask this object's own name server, and no other.
    """

    def __init__(self, stack):
        super().__init__()
        self._first = stack.service
        self._port = stack.address.rpartition(":")[2]
        self._new_hosts = (f"127.0.{n // 250}.{n % 250 + 2}" for n in itertools.count())
        self.by_host = {"127.0.0.1": stack.service}
        self._names = self.enter_context(socketserver.UDPServer(("127.0.0.1", 0), _Answering))
        self._names.hosts = list(self.by_host)
        threading.Thread(target=self._names.serve_forever, args=[0.05], daemon=True).start()
        self.callback(self._names.shutdown)
        self.address = f"dns://127.0.0.1:{self._names.server_address[1]}/service.test:{self._port}"

    def direct_address(self, host):
        return f"{host}:{self._port}"

    def add(self):
        host = next(self._new_hosts)
        child = self.by_host[host] = start_another(
            self._first, "--host", host, "--port", self._port
        )
        self.callback(child.wait_or_kill, 0)
        eventually(lambda: is_serving(self.direct_address(host)))
        self._names.hosts = list(self.by_host)
        return host

    def retire(self, host):
        child = self.by_host.pop(host)
        self._names.hosts = list(self.by_host)
        child.send_signal()
        assert child.wait_or_kill() == 0
