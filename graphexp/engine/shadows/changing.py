"""Adds and drops shadows, and asks for a promotion. It needs no kernel, so a service can do it."""

import json
from collections.abc import Collection
from itertools import chain, count

from graphexp.common.detectors import (
    GRAPH,
    MAX_NAME_BYTES,
    OWN,
    cleaned_detector_name,
    decoded_detector,
)
from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.file_format import FILE_REMEDY, detector_to_json, given_detector
from graphexp.engine.detector.fit import check_features, for_links
from graphexp.engine.features.definitions import PAST_FEATURES, features_of
from graphexp.engine.features.feature import DAYS, NOTHING, RATINGS
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.review_rows import stored_numeric_columns
from graphexp.engine.live.served_detectors import identity_of, served_name
from graphexp.engine.shadows.index import MOST_SHADOWS, Index, Promotion, Shadow, Shadows
from graphexp.engine.shadows.scored_counts import scored_counts
from graphexp.engine.snapshot import Snapshot, store
from graphexp.errors import InputError, quoted
from graphexp.storage import Location


def add_shadow(root: Location, serving: Snapshot, text: str, name: str = "") -> Shadow:
    """Add the detector of a file's text, from the ledger's end on.

    If it is a shadow already, and under that name if one is given, that shadow is returned.
    """
    _check_can_have_shadows(root, serving)
    detector = _parsed(text)
    check_can_run(detector, serving)
    name = name and cleaned_detector_name(name, "name")
    since, content = Ledger(root).last_position(), detector_to_json(detector)
    scored = scored_counts(root, serving)
    added: list[Shadow] = []

    def add(index: Index) -> None:
        shadows = index.beside(serving)
        added[:] = [each for each in shadows if each.content == content and name in ("", each.name)]
        if added:
            return
        if len(shadows) >= MOST_SHADOWS:
            raise InputError(
                f"A graph can have {MOST_SHADOWS} shadows, since each costs as much as the graph "
                f"itself. Drop one of {', '.join(quoted(each.name) for each in shadows)}."
            )
        taken = {GRAPH: "the serving detector in audits", OWN: "the columns of a review table"}
        taken |= {each.name: "a shadow" for each in index.entries}
        taken |= dict.fromkeys(scored, "a detector that sends scores")
        taken[served_name(serving)] = "the detector that serves"
        if name in taken:
            raise InputError(f"The name {quoted(name)} is taken by {taken[name]}. Choose another.")
        chosen = name or unused_name(detector.name, taken)
        added.append(Shadow(name=chosen, since=since, content=content))
        index.entries += added

    Shadows(root).edit(add)
    return added[0]


def drop_shadow(root: Location, serving: Snapshot, name: str) -> None:
    def drop(index: Index) -> None:
        shadow = index.find(cleaned_detector_name(name, "name"), serving)
        if index.promotion and index.promotion.is_open and index.promotion.name == shadow.name:
            raise InputError(f"{quoted(name)} is being promoted. Wait for that, and roll back.")
        index.entries.remove(shadow)
        if index.promotion and index.promotion.name == shadow.name:
            index.promotion = None

    _check_can_have_shadows(root, serving)
    Shadows(root).edit(drop)
    Shadows(root).delete_strays()


def promotable(index: Index, serving: Snapshot, name: str) -> Shadow:
    """Find a shadow, and raise InputError unless it can take over."""
    shadow = index.find(cleaned_detector_name(name, "name"), serving)
    detector = check_can_run(shadow.detector, serving)
    if identity_of(detector) == identity_of(serving.detector):
        raise InputError(
            f"{quoted(shadow.name)} is the very detector that serves, so there is nothing to "
            "promote. Drop it."
        )
    return shadow


def ask_to_promote(root: Location, serving: Snapshot, name: str) -> None:
    """Leave a promotion for the keeper, or for `promote_if_asked`. It is safe to repeat."""

    def ask(index: Index) -> None:
        shadow, earlier = promotable(index, serving, name), index.promotion
        if earlier and earlier.is_open and earlier.name != shadow.name:
            raise InputError(
                f"{quoted(earlier.name)} is being promoted. Promote that again to wait for it."
            )
        index.promotion = Promotion(name=shadow.name)

    _check_can_have_shadows(root, serving)
    Shadows(root).edit(ask)


def check_can_run(detector: Detector, snapshot: Snapshot) -> Detector:
    """Return it for the snapshot's links, or raise what its build or its first event would."""
    detector = for_links(detector, snapshot.shape.further_links)
    for kind, potential in detector.potentials.items():
        if (potential == 0).any():
            raise InputError(
                f"The detector's potential for the link {quoted(kind)} has a zero in it, so one "
                "event could contradict all the others. Give a small number in its place."
            )
    if detector.prior:
        check_features(detector.prior, learnable_features(snapshot))
    return detector


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """Make a shadow's name of a detector's, which may be longer, and a number if that is taken."""
    room = MAX_NAME_BYTES - len("-99")
    printable = "".join(filter(str.isprintable, wanted))
    stem = printable.encode()[:room].decode(errors="ignore").strip()
    stem = cleaned_detector_name(stem or "shadow")
    numbered = (f"{stem}-{number}" for number in count(2))
    return next(name for name in chain([stem], numbered) if name not in taken)


def _parsed(text: str) -> Detector:
    decoded = decoded_detector(text.encode())
    try:
        content = json.loads(decoded)
    except (ValueError, RecursionError):
        raise InputError(f"The file is not valid JSON. {FILE_REMEDY}") from None
    return given_detector(content, "The file")


def _check_can_have_shadows(root: Location, serving: Snapshot) -> None:
    if not serving.is_review_network:
        raise InputError("Only a review network has detectors. Give a store of reviews.")
    if not store.is_store(root):
        raise InputError(
            f"Shadows are kept in a store, and {root} is a single snapshot. Make one with "
            f"`graphexp build --base {root} --store --out STORE`."
        )


def learnable_features(snapshot: Snapshot) -> dict[str, list[str]]:
    """Tell from the names of its columns what a build would find in `Evidence.learnable`."""
    columns = snapshot.table_columns("reviews")
    has = {NOTHING: True, RATINGS: "rating" in columns, DAYS: "time" in columns}
    features = {
        kind: [each.name for each in features_of(kind) if each.is_learnable and has[each.needs]]
        for kind in snapshot.kinds
    }
    features["review"] += [COLUMN_PREFIX + name for name in stored_numeric_columns(snapshot)]
    if has[DAYS]:
        features["review"] += PAST_FEATURES
    if "_prior" in columns:
        features["review"].append(GIVEN_PRIOR)
    for kind, table_name in (("reviewer", "reviewers"), ("product", "products")):
        if snapshot.table_columns(table_name):
            features[kind].append(GIVEN_PRIOR)
    return features
