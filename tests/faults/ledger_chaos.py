"""An operator's work and Redis's losses, at random. After every step the graph is the model's."""

from graphexp import Client
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot import store as stores
from tests.faults.audit_chaos import until_answered
from tests.faults.catalogue import deployed, kill
from tests.faults.operating import Operator
from tests.support.servers import events
from tests.support.tools import eventually

COMPACT_EVENTS = 150
OWN_FAULTS = (*Operator.OPERATIONS, "compacted", "restarted", "redis_emptied", "redis_set_back")

_SAVE = """
local saved = {}
for _, key in ipairs(redis.call('KEYS', '*')) do
  for _, word in ipairs({key, redis.call('PTTL', key), redis.call('DUMP', key)}) do
    table.insert(saved, word)
  end
end
return saved
"""
_LOAD = """
for _, key in ipairs(redis.call('KEYS', '*')) do redis.call('DEL', key) end
for at = 1, #ARGV, 3 do
  redis.call('RESTORE', ARGV[at], math.max(tonumber(ARGV[at + 1]), 0), ARGV[at + 2])
end
"""


class LiveOperator(Operator):
    def start(self, strike, client):
        self.strike, self.client, self.ledger = strike, client, Ledger(self.store)
        self.served = self.model.reviews
        self.position, self.sent_count, self.backups = 0, 0, []

    def ingest(self, count):
        """It names only reviews that the graph has both before and after a pending switch."""
        named = {key: review for key, review in self.model.reviews.items() if key in self.served}
        receipt = until_answered(self.client.ingest, self.next_events(count, named))
        assert not receipt.rejected, receipt.rejected
        self.position, self.sent_count = receipt.position, self.sent_count + count

    def first_export_published(self):
        self._await_ledger()  # Whether it is refused depends on the very last events.
        super().first_export_published()

    def compacted(self):
        before = self.position
        self.ingest(2 * COMPACT_EVENTS)
        eventually(lambda: until_answered(self.client.get_snapshot).position > before, 180)

    def restarted(self):
        children = [*self.strike.replicas.by_host.values(), *self.strike.stack.workers]
        for child in children:
            child.wait_or_kill(0)
        self.strike.redis_killed()
        for child in children:
            kill(child)

    def redis_emptied(self):
        self._load([])

    def redis_set_back(self):
        self._load(self.rng.choice(self.backups))

    def _load(self, backup):
        """Only Redis has the events of the last second, so those must be archived first."""
        self._await_ledger()
        self.strike.redis.await_health()
        self.strike.redis.master.call("EVAL", _LOAD, 0, *backup)

    def _await_ledger(self):
        eventually(lambda: self.ledger.last_position() >= self.position, 180)

    def back_up_redis(self):
        self.strike.redis.await_health()
        self.backups.append(self.strike.redis.master.call("EVAL", _SAVE, 0))

    def check(self):
        def serves_current_build():
            index = stores.read_index(self.store)
            builds = {entry.id: entry.build for entry in index.snapshots}
            serving = until_answered(self.client.get_snapshot).snapshot_id
            return builds.get(serving) == index.current_entry.build

        eventually(serves_current_build, 180)
        expected = self.expected_log_odds()
        absent = sorted(self.world.reviews.keys() - expected.keys())

        def answers_of_current_build():  # Another replica or worker may be a moment behind.
            ids = [*expected, *absent]
            answers = until_answered(lambda: list(self.client.explain_stream(ids, size=1)))
            served = {answer.verdict.threshold for answer in answers if answer.trees}
            return served == {self.model.build.threshold} and answers

        answers = eventually(answers_of_current_build, 60)
        self.check_answers([answer for answer in answers if answer.trees], expected)
        self._await_ledger()
        self.check_store(expected)
        self.served = self.model.reviews


def run(folder, *, kinds, faults, **deployment):
    """Returns the count of each fault, and a sentence on what was checked."""
    operator = LiveOperator(folder, deployment["seed"], reviews=300 + 20 * faults)
    flags = ["--compact-events", COMPACT_EVENTS]
    with (
        deployed(operator.store, folder, live=True, service_flags=flags, **deployment) as strike,
        Client(strike.replicas.address, retry_for=120) as client,
    ):
        operator.start(strike, client)
        for name in OWN_FAULTS:
            setattr(strike, name, getattr(operator, name))

        def between_faults():
            operator.ingest(10)  # These come while the last fault is still being mended.
            operator.back_up_redis()
            operator.check()
            operator.ingest(10)  # And the next one strikes before these are archived.

        eventually(lambda: client.get_snapshot())
        strike.in_turn(kinds, faults, between_faults)
        between_faults()
    assert not [entry for entry in events(strike.stack) if "traceback" in entry]
    assert not events(strike.stack, "compaction failed")
    restored = len(events(strike.stack, "log restored"))
    checked = f"{operator.sent_count:,} events, {len(operator.model.builds)} builds"
    return strike.struck, f"{checked}, {restored} logs restored"
