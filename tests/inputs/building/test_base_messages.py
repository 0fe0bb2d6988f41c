import numpy as np
import pytest

from graphexp import build_reviews
from graphexp.errors import InputError


def test_adding_to_a_detectors_own_messages_does_not_replace_them_unasked(tmp_path):
    table = {"review_id": ["a"], "reviewer_id": ["u"], "product_id": ["p"], "prior": [0.5]}
    own = list("aaup"), list("upaa"), np.ones((4, 2))
    base = build_reviews(table, messages=own, out=tmp_path / "s")
    with pytest.raises(InputError, match="--messages"):
        build_reviews({**table, "review_id": ["b"]}, base=base.path, out=tmp_path / "s")
