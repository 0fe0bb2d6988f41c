"""The detectors that have served a graph: their names, and when one has replaced another."""

import json
from collections.abc import Sequence
from typing import Any

from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.file_format import detector_to_json
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.journal import detector_digest
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.engine.snapshot.layout import Manifest

# Keys of a snapshot's notes. They are a stored format.
_NAMES = "detector_names"
_OWN_NAME = "detector_name"


def served_name(snapshot: Snapshot) -> str:
    """Return what its detector is called: as the shadow that it was, or else as in its file."""
    return name_in_manifest(snapshot.manifest)


def name_in_manifest(manifest: Manifest) -> str:
    untuned_name = "centred" if "centring" in manifest else "speagle"
    in_file = manifest.get("detector", {}).get("name")
    return manifest.get("notes", {}).get(_OWN_NAME) or in_file or untuned_name


def names_by_digest(snapshot: Snapshot) -> dict[int, str]:
    """Name the detector behind each `detector_digest` in its tables, and its own."""
    earlier = {int(digest): name for digest, name in snapshot.notes.get(_NAMES, {}).items()}
    return earlier | {detector_digest(snapshot): served_name(snapshot)}


def naming_notes(
    detector: Detector, continued: Sequence[Snapshot], ledger: Ledger, name: str = ""
) -> dict[str, Any]:
    """Return the notes that carry those names on to a new snapshot with this detector.

    They include the detectors that a rollback has taken back.
    """
    names: dict[int, str] = {}
    for earlier in continued:
        for snapshot in (*_other_builds_since(earlier, ledger), earlier):
            names |= names_by_digest(snapshot)
        if identity_of(detector) == identity_of(earlier.detector):
            name = name or earlier.notes.get(_OWN_NAME, "")
    return {_NAMES: {str(digest): each for digest, each in names.items()}, _OWN_NAME: name}


def identity_of(detector: Detector) -> str:
    """It is equal for two that differ only in what compactions set anew."""
    content = detector_to_json(detector)
    if detector.share or not detector.is_tuned:
        del content["thresholds"]
    if detector.is_centred and not detector.is_tuned:
        content = {"centred": [content["potentials"][kind] for kind in detector.further_links]}
    return f"{id_digest(json.dumps(content)):016x}"


def swaps_detector(old: Snapshot, new: Snapshot) -> bool:
    return identity_of(old.detector) != identity_of(new.detector)


def _other_builds_since(snapshot: Snapshot, ledger: Ledger) -> list[Snapshot]:
    """Open the last snapshot of each other build that may have served the events after this one."""
    epochs = ledger.epochs()
    if not epochs:
        return []
    builds = {entry.id: entry.build for entry in store.read_numbered_index(ledger.root).snapshots}
    begun = sum(epoch.since <= snapshot.position for epoch in epochs)
    served = (epoch.snapshot_id for epoch in epochs[max(begun - 1, 0) :])
    last_of = {builds[each]: each for each in served if each in builds}
    last_of.pop(builds.get(snapshot.id, 0), None)
    folders = (store.folder_of(ledger.root, each) for each in last_of.values())
    return [open_snapshot(folder) for folder in folders if store.holds_snapshot(folder)]
