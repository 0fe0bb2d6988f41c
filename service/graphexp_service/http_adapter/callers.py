"""Who makes an HTTP request, and what they may do."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from starlette.requests import Request

from graphexp.errors import GraphExpError
from graphexp_service.access import Access
from graphexp_service.core.auth.grants import Grant
from graphexp_service.core.auth.rights import check_rights
from graphexp_service.core.auth.tokens import is_bearer
from graphexp_service.core.call import Call
from graphexp_service.http_adapter.sessions import Sessions, session_of

CERTIFICATE_NAMES = "certificate_names"
"""The key of a request's state under which the server puts the client certificate's names."""
REQUEST_ID = "x-request-id"

_SESSION_POLL_SECONDS = 1


class Caller:
    """Making one raises if the request needs a known token, cookie or certificate, and has none.

    A cookie's session may have ended even so, which `admit` finds out.
    """

    def __init__(self, request: Request, access: Access, sessions: Sessions | None) -> None:
        self._access = access
        self._authorization = request.headers.get("authorization", "")
        self._certificate_names = request.scope.get("state", {}).get(CERTIFICATE_NAMES, [])
        self._request_id = request.headers.get(REQUEST_ID, "")
        self._session = "" if is_bearer(self._authorization) else session_of(request)
        self._sessions = sessions if self._session else None
        self._session_failure: GraphExpError | None = None
        self.has_session = self._sessions is not None
        self.name = self._grant().name

    async def admit(self) -> None:
        if self._sessions:
            await self._sessions.check_open(self._session)

    @contextmanager
    def following_session(self) -> Iterator[None]:
        """Within this block `check` learns of a sign-out, so that streams and downloads end too."""
        following = asyncio.create_task(self._follow_session()) if self._sessions else None
        try:
            yield
        finally:
            if following:
                following.cancel()

    def check(self, operation: str) -> None:
        """Raise unless the caller may do this now. Its rights may have been withdrawn meanwhile."""
        if self._session_failure:
            raise self._session_failure
        if self._access.checks_callers:
            check_rights(operation, self._grant().rights)

    def may(self, *operations: str) -> bool:
        """Whether the caller may do all of these, so that a page can offer it."""
        try:
            for operation in operations:
                self.check(operation)
        except GraphExpError:
            return False
        return True

    def begin_call(self, timeout: float | None = None) -> Call:
        return Call.begin(
            request_id=self._request_id, timeout=timeout, caller=self.name, check=self.check
        )

    def _grant(self) -> Grant:
        if self._sessions:
            return self._sessions.grant_for(self._session)
        return self._access.grant_for(self._authorization, self._certificate_names)

    async def _follow_session(self) -> None:
        try:
            while True:
                await asyncio.sleep(_SESSION_POLL_SECONDS)
                await self.admit()
        except GraphExpError as error:
            self._session_failure = error
