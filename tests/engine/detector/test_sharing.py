import numpy as np

import graphexp
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.detector.file_format import detector_from_json
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.inputs.building.review_network import network_under
from graphexp.inputs.building.reviews.review_graph import ReviewGraph
from graphexp.inputs.tables.summary import Summary
from tests.support.detectors import STEADY_FEATURES, detector, labelled_reviews
from tests.support.networks import read_review_network


def test_detectors_that_share_a_graph_each_judge_it_as_in_a_build_of_their_own(tmp_path):
    reviews = labelled_reviews(400)
    tables = read_review_network(reviews)[0].tables
    shared, beliefs = ReviewGraph(tables, SPEAGLE.potentials, None, Summary()), []
    for file in (detector(STEADY_FEATURES), None, detector(), detector(STEADY_FEATURES, seed=1)):
        network = network_under(detector_from_json(file) if file else SPEAGLE, shared)
        judged = write_snapshot(network, tmp_path / "shared")
        assert judged.id == graphexp.build_reviews(reviews, detector=file, out=tmp_path / "own").id
        beliefs.append(judged.beliefs())
    assert len(np.unique(beliefs, axis=0)) == len(beliefs)
