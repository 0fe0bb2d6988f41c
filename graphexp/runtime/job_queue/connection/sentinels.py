"""Asks the Sentinels which server is the master, and how its replicas are.

All of them are asked, since only the one that leads a failover knows of it before its end.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from redis import exceptions

from graphexp.errors import UnavailableError

Endpoint = tuple[str, int]
"""A host and a port."""

_SHUNNED_SECONDS = 10  # A Sentinel that hangs would otherwise slow every survey.
_STATES_AFTER_PROMOTION = ("reconf_slaves", "update_config")


class Survey(NamedTuple):
    master: Endpoint
    is_failing_over: bool
    """Whether a replica is about to be promoted, or may have been though no Sentinel says so."""
    known_replicas: int
    healthy_replicas: int
    """Those that are up and linked to the master. A failover may promote any of them."""


class _Report(NamedTuple):
    """What one Sentinel says."""

    epoch: int
    survey: Survey
    finds_master_down: bool
    peers: list[Endpoint]


class Sentinels:
    """Safe to share between threads.

    Args:
        given: The URL's Sentinels. The others are learned from them.
        master_name: What they call the master.
        connect: Makes a connection to one of them.
    """

    def __init__(
        self, given: Sequence[Endpoint], master_name: str, connect: Callable[[Endpoint], Any]
    ) -> None:
        self.latest: Survey | None = None
        self._given, self._master_name, self._connect = given, master_name, connect
        self._connections = {endpoint: connect(endpoint) for endpoint in given}
        self._peers: list[Endpoint] = []
        self._shunned_until: dict[Endpoint, float] = {}
        self._latest_began_at = -math.inf
        self._surveying = threading.Lock()

    def survey(self) -> Survey:
        """How things stand at some time after this call began. Callers that overlap share one."""
        asked_at = time.monotonic()
        with self._surveying:
            if self.latest is None or self._latest_began_at < asked_at:
                began_at = time.monotonic()
                self.latest = _combine(self._ask_all())
                self._latest_began_at = began_at
            return self.latest

    def _ask_all(self) -> list[_Report]:
        reports, unasked, asked = [], [*self._given, *self._peers], set()
        reason = "none answers"
        while unasked:
            endpoint = unasked.pop(0)
            if endpoint in asked:
                continue
            asked.add(endpoint)
            if time.monotonic() < self._shunned_until.get(endpoint, 0):
                continue
            try:
                reports.append(self._ask(endpoint))
                unasked += reports[-1].peers
            except (exceptions.RedisError, OSError) as error:
                self._connections[endpoint].disconnect()
                reason = str(error).split(", with args")[0].rstrip(". ")
                if isinstance(error, exceptions.TimeoutError):
                    self._shunned_until[endpoint] = time.monotonic() + _SHUNNED_SECONDS
        for departed in self._connections.keys() - asked:
            self._connections.pop(departed).disconnect()
        if not reports:
            self._shunned_until.clear()
            raise UnavailableError(
                f"No Sentinel names a master for {self._master_name!r} ({reason}). "
                "Check the Sentinels and the URL."
            )
        # These are asked next time even if none of the URL's answers.
        self._peers = [peer for report in reports for peer in report.peers]
        return reports

    def _ask(self, endpoint: Endpoint) -> _Report:
        if endpoint not in self._connections:
            self._connections[endpoint] = self._connect(endpoint)
        connection = self._connections[endpoint]
        questions = "MASTER", "GET-MASTER-ADDR-BY-NAME", "REPLICAS", "SENTINELS"
        commands = [("SENTINEL", question, self._master_name) for question in questions]
        connection.send_packed_command(connection.pack_commands(commands))
        master, (host, port), replicas, peers = [connection.read_response() for _ in commands]
        master = _described(master)
        state = master.get("failover-state")
        survey = Survey(
            master=(host, int(port)),
            is_failing_over=state is not None and state not in _STATES_AFTER_PROMOTION,
            known_replicas=len(replicas),
            healthy_replicas=sum(_is_healthy(_described(replica)) for replica in replicas),
        )
        peers_up = [peer for peer in map(_described, peers) if "s_down" not in peer["flags"]]
        endpoints = [(peer["ip"], int(peer["port"])) for peer in peers_up]
        return _Report(int(master["config-epoch"]), survey, "s_down" in master["flags"], endpoints)


def _combine(reports: list[_Report]) -> Survey:
    """Each failover raises the epoch, so the Sentinels with the highest know best."""
    newest_epoch = max(report.epoch for report in reports)
    informed = [report for report in reports if report.epoch == newest_epoch]
    surveys = [report.survey for report in informed]
    # A master that has just come back may be replaced before the Sentinels notice that.
    is_about_to = 2 * sum(report.finds_master_down for report in informed) > len(informed)
    return Survey(
        master=surveys[0].master,
        is_failing_over=is_about_to or any(survey.is_failing_over for survey in surveys),
        known_replicas=max(survey.known_replicas for survey in surveys),
        healthy_replicas=max(survey.healthy_replicas for survey in surveys),
    )


def _is_healthy(replica: dict[str, str]) -> bool:
    is_linked = replica["role-reported"] == "slave" and replica["master-link-status"] == "ok"
    return is_linked and "s_down" not in replica["flags"]


def _described(names_and_values: list[str]) -> dict[str, str]:
    return dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))
