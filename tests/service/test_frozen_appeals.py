"""An appeal through a service that has no live graph."""

import graphexp


def test_a_frozen_service_answers_as_its_snapshot_does(client, reviews):
    answer = client.appeal("r1")
    assert answer == graphexp.appeal(reviews, "r1")
    assert answer.for_team.explanation.reason == client.explain("r1").reason
