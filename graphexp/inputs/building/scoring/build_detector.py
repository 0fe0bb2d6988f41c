"""Settles a build's detector: tuned or plain, centred or not, with a potential for each link."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from graphexp.engine.detector import centring
from graphexp.engine.detector.detector import SPEAGLE, Detector
from graphexp.engine.detector.fit import for_links
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.errors import InputError
from graphexp.inputs.building.scoring.potentials import PotentialSource, potentials_for_reviews
from graphexp.inputs.tables.summary import Summary


@dataclass(frozen=True)
class DetectorOptions:
    """Each field is the keyword of `build_reviews` of that name."""

    reviewer_epsilon: float | None
    product_epsilon: float | None
    potentials: PotentialSource | None
    centred: bool | None

    @property
    def gives_potentials(self) -> bool:
        given = self.reviewer_epsilon, self.product_epsilon, self.potentials
        return any(each is not None for each in given)


def settle_detector(
    chosen: Detector,
    options: DetectorOptions,
    kinds: Sequence[str],
    continued: Detector | None,
    summary: Summary,
) -> Detector:
    """Return the `chosen` detector under the options, for a graph with these further links.

    `continued` is that of the base, or else of the live graph that the build goes into.
    """
    detector = for_links(chosen, kinds)
    if detector.is_tuned:
        if options.gives_potentials or options.centred not in (None, detector.is_centred):
            raise InputError(
                "The detector's thresholds fit its own potentials only. Leave out the epsilons, "
                "--potentials and --centred, or give --no-detector."
            )
        return detector

    epsilons = options.reviewer_epsilon, options.product_epsilon
    given = potentials_for_reviews(*epsilons, options.potentials, list(detector.potentials))
    fixes_centre = not given.keys().isdisjoint(REQUIRED_LINKS)
    if options.centred and fixes_centre:
        raise InputError(
            "--centred sets the potentials of reviewers and products itself. Leave it out, or "
            "leave out their epsilons and potentials."
        )
    is_centred = options.centred
    if is_centred is None:
        is_centred = not fixes_centre and _is_centred_by_default(kinds, continued)
    if detector.is_centred and not is_centred:
        detector = Detector(potentials=detector.potentials | SPEAGLE.potentials)
        summary.note("Unlike those of the base, the potentials are not centred.")
    if is_centred:
        summary.note("The potentials are centred, so a typical neighbour says nothing.")
        detector = centring.centred(detector)
    elif kinds and options.centred is None:
        summary.warnings.append(
            "The potentials are not centred, so an account's other reviews can outweigh a link "
            "that is decided as spam. Give --centred, without epsilons of your own."
        )
    return replace(detector, potentials=detector.potentials | given)


def _is_centred_by_default(kinds: Sequence[str], continued: Detector | None) -> bool:
    """Links bring centring with them, unless the user has chosen otherwise before."""
    if continued is not None and continued.is_centred:
        return True
    if continued is None or continued.is_tuned:
        return bool(kinds)
    is_speagle = continued.potentials.keys() == SPEAGLE.potentials.keys() and all(
        np.array_equal(matrix, continued.potentials[kind])
        for kind, matrix in SPEAGLE.potentials.items()
    )
    return bool(kinds) and is_speagle
