"""The key that a snapshot's links were hashed with, and callers' links as the snapshot has them."""

from dataclasses import replace

from graphexp.common.events import NAMED_KINDS
from graphexp.common.links import is_hashed, key_check, link_id
from graphexp.common.options import FreshReview, Target, checked_links, cleaned_id
from graphexp.engine.snapshot.snapshot import Snapshot
from graphexp.errors import InputError

_REMEDY = "Give the key that it was built with, by --link-key-file or GRAPHEXP_LINK_KEY_FILE."


def has_hashed_links(snapshot: Snapshot) -> bool:
    return bool(snapshot.build_settings.get("link_key_check"))


def check_link_key(snapshot: Snapshot, key: bytes | None) -> None:
    """Raise InputError unless links that are hashed with this key, if any, are the snapshot's."""
    if not has_hashed_links(snapshot):
        if key is not None and snapshot.shape.further_links:
            raise InputError(
                f"A key is given, but the links of snapshot {snapshot.id} are not hashed. Build it "
                "with that --link-key-file, or leave the key out here."
            )
    elif key is None:
        raise InputError(f"The links of snapshot {snapshot.id} are hashed. {_REMEDY}")
    elif key_check(key) != snapshot.build_settings["link_key_check"]:
        raise InputError(f"The links of snapshot {snapshot.id} have another key. {_REMEDY}")


def with_link_ids(
    target: Target, kind: str | None, snapshot: Snapshot, key: bytes | None
) -> Target:
    """Hash a target that is a link, or a fresh review's links, if the snapshot's are hashed.

    One that is a hash already needs no key.
    """
    if not has_hashed_links(snapshot):
        return target

    def hashed(value: str) -> str:
        if not is_hashed(value):
            check_link_key(snapshot, key)
        return link_id(value, key)

    if isinstance(target, FreshReview) and target.links:
        links = checked_links(target.links)
        return replace(target, links={name: hashed(value) for name, value in links.items()})
    if isinstance(target, str) and kind and kind not in NAMED_KINDS:
        return hashed(cleaned_id(target, kind))
    return target
