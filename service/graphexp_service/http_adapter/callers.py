"""Who makes an HTTP request, and what they may do."""

from starlette.requests import Request

from graphexp_service.core.call import Call
from graphexp_service.core.rights import check_rights
from graphexp_service.core.tokens import Grant, Tokens
from graphexp_service.http_adapter.sessions import grant_of_session, session_of

CERTIFICATE_NAME = "certificate_name"
"""The key of a request's state under which the server puts the name of the client's certificate."""
REQUEST_ID = "x-request-id"


class Caller:
    """Making one raises, unless the request has a token or a session, or the service needs none."""

    def __init__(self, request: Request, tokens: Tokens | None) -> None:
        self._tokens = tokens
        self._authorization = request.headers.get("authorization", "")
        self._session = session_of(request)
        self._request_id = request.headers.get(REQUEST_ID, "")
        self.has_token = tokens is not None
        certificate_name: str = request.scope.get("state", {}).get(CERTIFICATE_NAME, "")
        self.name = self._grant(tokens).name if tokens else certificate_name

    def check(self, operation: str) -> None:
        """Raise unless the caller may do this now. Its token may have been withdrawn meanwhile."""
        if self._tokens:
            check_rights(operation, self._grant(self._tokens).rights)

    def begin_call(self, timeout: float | None = None) -> Call:
        return Call.begin(request_id=self._request_id, timeout=timeout, caller=self.name)

    def _grant(self, tokens: Tokens) -> Grant:
        # A proxy in front may have an authorization header of its own, for its password.
        if self._session and not self._authorization.lower().startswith("bearer "):
            return grant_of_session(tokens, self._session)
        return tokens.grant_for(self._authorization)
