"""Helpers for answers: an explanation that carries an error, and any message as JSON."""

import json
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from graphexp.common.options import FreshReview, Target
from graphexp.errors import GraphExpError, error_for
from graphexp.v1 import audit_pb2 as pb


def failed_explanation(target: Target, error: GraphExpError) -> pb.Explanation:
    """The answer for a target that could not be explained. It has only the id and the error."""
    target_id = target.review_id if isinstance(target, FreshReview) else str(target)
    return pb.Explanation(
        # The id may be invalid Unicode, which protobuf would refuse.
        target_id=target_id.encode(errors="replace").decode(),
        error=pb.Error(status=error.status, message=str(error)),
    )


def raise_if_failed(explanation: pb.Explanation) -> pb.Explanation:
    """Return the explanation, or raise its error if it carries one."""
    if explanation.HasField("error"):
        raise error_for(explanation.error.status, explanation.error.message)
    return explanation


def to_dict(message: Message) -> dict[str, Any]:
    """A message as a dict, with the proto's own field names and with zero values included."""
    return MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


def to_json(message: Message) -> str:
    """A message as one line of JSON, with the keys and values of `to_dict`."""
    return json.dumps(to_dict(message))
