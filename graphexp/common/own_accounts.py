"""The account that a review gets if its reviewer id is a placeholder."""

import xxhash

from graphexp.common.options import MAX_ID_BYTES
from graphexp.common.placeholders import ACCOUNT_PREFIX


def own_account(review_id: str) -> str:
    """The account of a review by nobody."""
    account = ACCOUNT_PREFIX + review_id
    if len(account.encode()) <= MAX_ID_BYTES:
        return account
    return ACCOUNT_PREFIX + xxhash.xxh3_128_hexdigest(review_id.encode())
