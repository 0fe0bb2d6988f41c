"""The page of the detectors: adding a shadow, promoting or dropping it, and rolling back.

An address names a shadow by its id, so a form never reaches a later one of the same name.
"""

from collections.abc import Awaitable, Callable
from email import message_from_bytes, policy
from http import HTTPStatus

from starlette.responses import Response

from graphexp.common.detectors import MAX_FILE_BYTES, decoded_detector
from graphexp.errors import DeadlineError, InputError, NotFoundError
from graphexp.outputs import detectors as words
from graphexp.outputs.pages.render import Values
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import detectors
from graphexp_service.http_adapter.console.visit import Visit, read_body, redirect

_ROOM_FOR_FIELDS = 4096


async def page(visit: Visit) -> Response:
    return await _page(visit)


async def table(visit: Visit) -> Response:
    return visit.part(await visit.render("detectors_table.html", **await _values(visit)))


async def add(visit: Visit) -> Response:
    try:
        fields = await _read_upload(visit)
        if not fields.get("file"):
            raise InputError("There is no file, or it is empty. Choose a detector file.")
        request = pb.AddShadowRequest(
            detector_json=decoded_detector(fields["file"]),
            name=fields.get("name", b"").decode(errors="replace").strip(),
        )
        await detectors.add_shadow(visit.backend, request, visit.call)
    except InputError as error:
        return await _page(visit, HTTPStatus.BAD_REQUEST, problem=str(error))
    return redirect("/detectors")


async def preview(visit: Visit) -> Response:
    shadow = await _shadow_in(visit)
    request = pb.PromoteShadowRequest(name=shadow.name, dry_run=True)
    switch = (await detectors.promote_shadow(visit.backend, request, visit.call)).switch
    return await visit.page("promotion.html", shadow=shadow, switch=switch, words=words)


async def promote(visit: Visit) -> Response:
    request = pb.PromoteShadowRequest(name=(await _shadow_in(visit)).name)
    return await _after(visit, detectors.promote_shadow(visit.backend, request, visit.call))


async def roll_back(visit: Visit) -> Response:
    request = pb.RollBackRequest(snapshot_id=visit.path_part("snapshot_id"))
    return await _after(visit, detectors.roll_back(visit.backend, request, visit.call))


async def drop(visit: Visit) -> Response:
    request = pb.DropShadowRequest(name=(await _shadow_in(visit)).name)
    await detectors.drop_shadow(visit.backend, request, visit.call)
    return redirect("/detectors")


async def _after(
    visit: Visit, switching: Awaitable[pb.PromoteShadowResponse | pb.RollBackResponse]
) -> Response:
    try:
        outcome = " ".join(words.switch_sentences((await switching).switch))
    except DeadlineError:
        outcome = "The switch is under way. The list below follows it by itself."
    return await _page(visit, outcome=outcome)


async def _page(
    visit: Visit, status: int = HTTPStatus.OK, problem: str = "", outcome: str = ""
) -> Response:
    values = await _values(visit)
    return await visit.page("detectors.html", status, problem=problem, outcome=outcome, **values)


async def _values(visit: Visit) -> Values:
    return {"listed": await _listed(visit), "words": words}


async def _listed(visit: Visit) -> pb.ListDetectorsResponse:
    return await detectors.list_detectors(visit.backend, pb.ListDetectorsRequest(), visit.call)


async def _shadow_in(visit: Visit) -> pb.ListedDetector:
    for entry in (await _listed(visit)).detectors:
        if entry.id == visit.path_part("shadow_id"):
            return entry
    raise NotFoundError(
        "That shadow has been promoted or dropped. Go back, and load the list anew."
    )


async def _read_upload(visit: Visit) -> dict[str, bytes]:
    """A form with a file has the format of an email with attachments."""
    body = await read_body(visit.request, MAX_FILE_BYTES + _ROOM_FOR_FIELDS)
    header = f"Content-Type: {visit.request.headers.get('content-type', '')}\r\n\r\n"
    fields = {}
    for part in message_from_bytes(header.encode() + body, policy=policy.HTTP).walk():
        name, content = (
            part.get_param("name", "", "content-disposition"),
            part.get_payload(decode=True),
        )
        if isinstance(content, bytes):
            fields[str(name)] = content
    return fields


ROUTES: list[tuple[str, str, Callable[[Visit], Awaitable[Response]], *tuple[str, ...]]] = [
    ("GET", "/detectors", page, "ListDetectors"),
    ("GET", "/parts/detectors", table, "ListDetectors"),
    ("POST", "/detectors", add, "AddShadow"),
    ("POST", "/detectors/{shadow_id}/preview", preview, "PromoteShadow"),
    ("POST", "/detectors/{shadow_id}/promote", promote, "PromoteShadow"),
    ("POST", "/detectors/{shadow_id}/delete", drop, "DropShadow"),
    ("POST", "/detectors/{snapshot_id}/rollback", roll_back, "RollBack"),
]
