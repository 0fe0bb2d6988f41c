"""Erases accounts from a store that no service runs on."""

import time

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.engine.snapshot.erasures import Erasures, accounts_of
from graphexp.engine.snapshot.write import Lineage, scratch_folder_for, write_snapshot
from graphexp.erasure.documents import sweep_documents
from graphexp.erasure.finding import find_and_record, to_sweep
from graphexp.erasure.snapshots import tables_to_keep
from graphexp.erasure.store_files import sweep_reports_place, sweep_store
from graphexp.errors import InputError
from graphexp.inputs.building import folding
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.history.erased_tables import without_erased
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.claim import Claim
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

_REDIS_IS_LEFT = (
    "The Redis that this store has been served with, and its files, unless that is gone. A worker "
    "sweeps those by itself when it next starts there, and then logs `erasure swept`."
)


def erase_offline(root: Location, request: pb.EraseRequest, reports: Reports) -> pb.ErasureReceipt:
    """It also finishes the erasures that broke off earlier."""
    current = _checked(root)
    erasures = Erasures(root)
    asked = erasures.ask(request, current.placeholders, by="")
    if asked.finished_at:
        return asked
    swept = erasures.state().open
    found = find_and_record(root, accounts_of(swept))
    sweep_documents(root, reports, to_sweep(root), set(found.cells))
    ledger = Ledger(root)
    was_audited = reports.submissions() or Reports.all_below(root / store.REPORTS_FOLDER)
    left = [_REDIS_IS_LEFT] if ledger.epochs() or was_audited else []
    if ledger.epochs():
        _compact(ledger)
    elif current.manifest["bp"]["sweeps"]:  # A detector's own messages cannot be worked out anew.
        _build_again(current, root)
    erasures.finish(
        swept, sweep_store(root, is_served=False) + sweep_reports_place(root, reports.root) + left
    )
    receipt = erasures.receipt(asked.erasure_id)
    assert receipt
    return receipt


def _checked(root: Location) -> Snapshot:
    current = open_snapshot(root)
    if not current.is_review_network:
        raise InputError(f"{root} is not a review network, so it has no accounts to erase.")
    if not store.is_store(root):
        raise InputError(
            f"{root} is a single snapshot, which could not remember an erasure. Make a store with "
            f"`graphexp build --base {root} --store --out STORE`, delete {root} and any reports "
            "beside it, and erase from the store."
        )
    if Claim(root, Keys()).is_held():
        raise InputError(f"A live service runs on {root}. Erase through it, with --server.")
    return current


def _compact(ledger: Ledger) -> None:
    """No log has the event that this adds. So any that comes back is started again."""
    end = ledger.end()
    stamp = max(time.time_ns() // 1000, end.stamp + 1)
    mark = Segment.of(end.position + 1, [log_pb2.LoggedEvent(settle=log_pb2.Settle())], stamp)
    if not ledger.append(mark, end):
        raise InputError(f"A worker runs on {ledger.root}. Stop it, or erase with --server.")
    folding.compact(ledger.root, mark.last)


def _build_again(current: Snapshot, root: Location) -> None:
    """As a compaction does, so the threshold stays."""
    erased = to_sweep(root)
    with spilling.within_memory(None, scratch_folder_for(root)):
        if tables_to_keep(current, erased) is None:
            return
        base = Base.of(current)
        tables = without_erased(base.tables, erased, current.kinds)
        if tables["reviews"].is_empty():
            raise InputError(f"No review would be left, and a snapshot needs one. Delete {root}.")
        scale = base.settings.get("rating_scale")
        network = review_network(tables, current.detector, scale, Summary())
        lineage = Lineage(current.position, store.Succession(compacts=current.id))
        notes = erased.out_of_notes(current.notes)
        write_snapshot(network, root, bp=base.bp_options(), notes=notes, lineage=lineage)
