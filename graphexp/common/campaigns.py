"""The kinds and states of campaigns, and a request for some of them."""

from numbers import Integral

from graphexp.common.options import is_text
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

BURST, LOCKSTEP, SHARED_LINK = KINDS = ("burst", "lockstep", "shared_link")
OPEN, CONFIRMED, DISMISSED = STATES = ("open", "confirmed", "dismissed")
DEFAULT_TOP = 100

_LARGEST_TOP = 2**32 - 1
_STATES_BY_CHOICE = {"": (OPEN, CONFIRMED), "all": STATES} | {state: (state,) for state in STATES}


def campaigns_request(top: int, state: str) -> pb.ListCampaignsRequest:
    check_top(top)
    states_of_choice(state)
    return pb.ListCampaignsRequest(top=min(int(top), _LARGEST_TOP), state=state)


def campaign_request(campaign_id: str) -> pb.ListCampaignsRequest:
    if not (is_text(campaign_id) and campaign_id):
        raise InputError("Give the campaign's id as text, as a list of campaigns has it.")
    return pb.ListCampaignsRequest(campaign_id=campaign_id)


def check_top(top: int) -> None:
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"top is {top!r}; give a whole number from 1.")


def states_of_choice(state: str) -> tuple[str, ...]:
    """The states that a request's `state` asks for."""
    if not isinstance(state, str) or state not in _STATES_BY_CHOICE:
        raise InputError(f"state is {quoted(str(state))}; choose {', '.join(STATES)} or all.")
    return _STATES_BY_CHOICE[state]
