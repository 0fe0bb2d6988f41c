"""Answers as callers see them: a failed item of a stream, and any message as JSON."""

import json
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from graphexp.common.options import FreshReview, Target
from graphexp.errors import GraphExpError, error_for
from graphexp.v1 import audit_pb2 as pb


def failed(target: Target, error: GraphExpError) -> pb.Explanation:
    name = target.review_id if isinstance(target, FreshReview) else str(target)
    return pb.Explanation(
        target_id=name.encode(errors="replace").decode(),
        error=pb.Error(status=error.status, message=str(error)),
    )


def checked(explanation: pb.Explanation) -> pb.Explanation:
    """The explanation, or its error raised."""
    if explanation.HasField("error"):
        raise error_for(explanation.error.status, explanation.error.message)
    return explanation


def to_dict(message: Message) -> dict[str, Any]:
    """Under the proto's own field names, zero values included."""
    return MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


def to_json(message: Message) -> str:
    """On one line."""
    return json.dumps(to_dict(message))
