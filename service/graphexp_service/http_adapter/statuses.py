"""The HTTP form of our errors, as the Connect protocol maps gRPC's statuses."""

from http import HTTPStatus

from starlette.responses import JSONResponse, Response

from graphexp.errors import GraphExpError

_HTTP_STATUSES = {
    "INVALID_ARGUMENT": HTTPStatus.BAD_REQUEST,
    "FAILED_PRECONDITION": HTTPStatus.BAD_REQUEST,
    "OUT_OF_RANGE": HTTPStatus.BAD_REQUEST,
    "UNAUTHENTICATED": HTTPStatus.UNAUTHORIZED,
    "PERMISSION_DENIED": HTTPStatus.FORBIDDEN,
    "NOT_FOUND": HTTPStatus.NOT_FOUND,
    "ABORTED": HTTPStatus.CONFLICT,
    "RESOURCE_EXHAUSTED": HTTPStatus.TOO_MANY_REQUESTS,
    "UNAVAILABLE": HTTPStatus.SERVICE_UNAVAILABLE,
    "DEADLINE_EXCEEDED": HTTPStatus.GATEWAY_TIMEOUT,
}


def http_status_of(error: GraphExpError) -> HTTPStatus:
    return _HTTP_STATUSES.get(error.status, HTTPStatus.INTERNAL_SERVER_ERROR)


def json_refusal(error: GraphExpError) -> Response:
    """For a request that is refused before the Connect library sees it, in that library's form."""
    return json_error(error.status.lower(), str(error), http_status_of(error))


def json_error(code: str, message: str, status: HTTPStatus) -> Response:
    headers = {"www-authenticate": "Bearer"} if status is HTTPStatus.UNAUTHORIZED else None
    return JSONResponse({"code": code, "message": message}, status, headers)
