"""Where the live graph stands, as far as this service knows."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing, suppress
from functools import partial

import numpy as np
import polars as pl

from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live import label_records, label_tables
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.stored_tables import check_can_be_live
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot.erased import Erased, read_erased
from graphexp.engine.snapshot.link_keys import check_link_key
from graphexp.errors import GraphExpError, PositionError, UnavailableError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.asynchronous import AsyncRedisConnection
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.changes import (
    JournalPart,
    Page,
    has_part_ending_at,
    read_changes,
    wait_for_journal,
)
from graphexp.runtime.live_log.claim import RENEW_SECONDS
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import EventLog
from graphexp.runtime.live_log.settings import SETTINGS_LEASE_SECONDS, LiveSettings
from graphexp.runtime.live_log.shadow_board import ShadowState
from graphexp_service.core.live.appender import Appender, WithRedis
from graphexp_service.core.live.continuity import Continuity, UnclaimedError
from graphexp_service.core.live.shadow_records import follow_shadows
from graphexp_service.core.live.window import Window

_POLL_SECONDS = 0.25
_SECONDS_WITHOUT_SHADOWS = 1.0


class LiveState:
    """It is of use only after `start`, and while `run` is running."""

    def __init__(
        self,
        address: RedisAddress,
        keys: Keys,
        snapshots: SnapshotFollower,
        settings: LiveSettings,
        with_redis: WithRedis,
        link_key: bytes | None,
    ) -> None:
        self.settings = settings
        self.appender = Appender(address, keys, settings, with_redis)
        self.window = Window()
        self.head: Head
        self.admission: Admission
        """That of the snapshot that serves."""
        self.published = 0
        """As in the head, but newer: it moves as soon as a worker publishes."""
        self.history = 0
        """It changes when Redis has lost events whose changes were published."""
        self.erased = Erased()
        """Events about these are dropped. It has all that the snapshot was made without."""
        self.erasing_since: float | None = None
        """When the oldest open erasure was asked for."""
        self.shadows: dict[str, ShadowState] = {}
        """By id."""
        self._address, self._keys = address, keys
        self._snapshots, self._with_redis = snapshots, with_redis
        self._link_key = link_key
        self._admissions: dict[str, Admission] = {}
        self._continuity = Continuity(keys, snapshots, self._admission_for)
        self._refreshing = asyncio.Lock()
        self._announced_at = -math.inf
        self._opened_us = 0
        self._last_journal_part: JournalPart | None = None
        self._moved = asyncio.Event()

    def start(self) -> None:
        """Do what `refresh` does, before there is an event loop. It waits for the store's claim."""
        with closing(RedisConnection(self._address)) as redis:
            while True:
                with suppress(UnclaimedError):
                    head = self._read_head(redis, known_position=0)
                    break
                time.sleep(_POLL_SECONDS)
        self._take(head, published_before=0, has_lost_events=True)

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.appender.run())
                tasks.create_task(_repeat(self._poll, _POLL_SECONDS))
                tasks.create_task(_repeat(self._renew_claim, RENEW_SECONDS))
                tasks.create_task(self._read_journal())
                tasks.create_task(_repeat(self._poll_shadows, _POLL_SECONDS))
        finally:
            await asyncio.to_thread(self._continuity.release_claim)

    def require_usable(self) -> None:
        """Raise while the log may lack what the store has."""
        if problem := self._continuity.problem:
            raise UnavailableError(problem)

    def forget(self, erased: Erased) -> None:
        """Take note of an erasure. The window is read again, since its journal may have changed."""
        self.erased = max(self.erased, erased, key=len)
        self.window = Window()
        self.window.forget_up_to(self.head.expired)

    async def refresh(self) -> Head:
        """Read the head. If Redis has none, or one behind the ledger, start the log from that."""
        async with self._refreshing:
            published_before, known = self.published, self.appender.position
            head: Head = await self._with_redis(partial(self._read_head, known_position=known))
            if head.position < known:
                self.appender.position = 0
            has_lost_events = head.opened_us != self._opened_us or (
                head.published < published_before
                and not await self._still_has_events(head, published_before)
            )
            self._take(head, published_before, has_lost_events=has_lost_events)
            return head

    async def refresh_shadows(self) -> dict[str, ShadowState]:
        """Read where they stand, and bring their new records into the window."""
        follow = partial(follow_shadows, keys=self._keys, window=self.window)
        self.shadows = await self._with_redis(follow)
        return self.shadows

    async def _poll_shadows(self) -> None:
        if not await self.refresh_shadows():
            await asyncio.sleep(_SECONDS_WITHOUT_SHADOWS)

    async def check_reached(self, position: int) -> None:
        """Raise unless the log has an event at this position, or nothing could be waited for."""
        self.require_usable()
        if position <= self.appender.position:
            return
        last = (await self.refresh()).position
        if position > last and self._address.sentinels:  # That may have been a former master.
            await asyncio.to_thread(self._address.locate)
            last = (await self.refresh()).position
        if position > last:
            raise PositionError(
                f"The live graph has no position {position}; its newest is {last}. If a receipt "
                "gave that position, Redis has lost events: send them again."
            )

    async def wait_for_news(self, after: int) -> None:
        """Wait until a later position is published, but only briefly."""
        if self.published <= after:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._moved.wait()

    async def changes_after(self, position: int, remaining: int) -> Page:
        return await self._with_redis(
            lambda redis: read_changes(redis, self._keys, position, remaining)
        )

    async def shadow_names(self) -> set[str]:
        return (await asyncio.to_thread(Shadows(self._snapshots.path).read)).names

    def labels_of(self, review_ids: Sequence[str]) -> pl.DataFrame:
        """Return these reviews' `standing_labels`, with their `review_id`. Call it in a thread."""
        admission, ids = self.admission, pl.Series("review_id", review_ids, pl.String).unique()
        stored = [
            record
            for review_id in ids
            for record in admission.tables.labels_of(review_id, admission.find(review_id))
        ]
        after, start = admission.snapshot.position, self.window.start
        # The window may start after the snapshot, as it does when the log has been restored.
        for events in Ledger(self._snapshots.path).events_between(after, start):
            stored += label_records.records_of(events, after)
            after += len(events)
        wanted = ids.to_frame().with_columns(review=id_digests(ids))
        recent = np.frombuffer(self.window.records().labels, label_records.RECORD)
        recent = recent[np.isin(recent["review"], wanted["review"].to_numpy())]
        records = pl.concat([label_tables.as_frame(stored), label_tables.as_frame(recent)])
        return label_tables.standing_labels(records).join(wanted, on="review")

    async def _still_has_events(self, head: Head, published: int) -> bool:
        """A failover can lose a publication but not its events. The workers then repeat it."""
        part = self._last_journal_part
        if head.position < published:
            return False
        if part is None or part.position <= head.epoch.folded:
            return True
        return part.stamp == await self._with_redis(
            lambda redis: EventLog(redis, self._keys).stamp_at(part.position)
        )

    def _take(self, head: Head, published_before: int, *, has_lost_events: bool) -> None:
        self._serve(head)
        if has_lost_events:
            self.history += 1
            self._opened_us, self.window, self._last_journal_part = head.opened_us, Window(), None
            self.appender.position = 0
        self.appender.position = max(self.appender.position, head.position)
        if has_lost_events or head.published < published_before:
            self.published = 0
        self.window.forget_up_to(head.expired)
        self._advance(head.published)

    def _serve(self, head: Head) -> None:
        serving_id = head.epoch.snapshot_id
        self.head, self.admission = head, self._admission_for(serving_id)
        wanted = (serving_id, head.compaction.snapshot_id if head.compaction else "")
        if unwanted := self._admissions.keys() - wanted:
            for snapshot_id in unwanted:
                del self._admissions[snapshot_id]
            self._snapshots.close_others(self.admission.snapshot)
            log(logging.INFO, "snapshot swapped", snapshot_id=serving_id)

    def _advance(self, published: int) -> None:
        if published > self.published:
            self.published = published
            self._moved.set()
            self._moved = asyncio.Event()

    async def _poll(self) -> None:
        compaction = (await self.refresh()).compaction
        if compaction and compaction.snapshot_id:  # So that no event waits at the switch.
            await asyncio.to_thread(self._admission_for, compaction.snapshot_id)

    async def _renew_claim(self) -> None:
        await self._with_redis(self._continuity.renew_claim)

    async def _read_journal(self) -> None:
        redis, has_gap = AsyncRedisConnection(self._address, reports_gaps=True), False
        try:
            while True:
                try:
                    # Another server may have cut the same journal into other parts.
                    if has_gap and not await has_part_ending_at(
                        redis, self._keys, self.window.position
                    ):
                        self.window = Window()
                    has_gap, window = False, self.window
                    parts = await wait_for_journal(redis, self._keys, window.position)
                except GraphExpError:
                    has_gap = True
                    await asyncio.sleep(_POLL_SECONDS)
                    continue
                if parts and window is self.window:
                    for part in parts:
                        window.add(part)
                    self._last_journal_part = parts[-1]
                    self._advance(window.position)
        finally:
            await redis.close()

    def _read_head(self, redis: RedisConnection, known_position: int) -> Head:
        head = self._continuity.read_head(redis, known_position)
        self._admission_for(head.epoch.snapshot_id)
        if not head.settings or time.monotonic() - self._announced_at > SETTINGS_LEASE_SECONDS / 4:
            self.settings.announce(redis, self._keys)
            self._announced_at = time.monotonic()
        return head

    def _admission_for(self, snapshot_id: str) -> Admission:
        admission = self._admissions.get(snapshot_id)
        if admission is None:
            admission = Admission(self._snapshots.get(snapshot_id), self._link_key)
            check_can_be_live(admission.snapshot)
            check_link_key(admission.snapshot, self._link_key)
            admission.load()
            self.erased = max(self.erased, read_erased(self._snapshots.path), key=len)
            self._admissions = {**self._admissions, snapshot_id: admission}
        return admission


async def _repeat(step: Callable[[], Awaitable[object]], pause: float) -> None:
    """Run `step` until cancelled. A failure that lasts is logged once."""
    failure = ""
    while True:
        await asyncio.sleep(pause)
        try:
            await step()
            failure = ""
        except UnavailableError:
            pass  # The backend logs an outage of Redis.
        except GraphExpError as error:
            if str(error) != failure:
                log(logging.ERROR, "live graph unavailable", reason=str(error))
            failure = str(error)
