"""The methods of `Client` that list detectors, and try a new one in shadow."""

from graphexp.client.connection import Connection
from graphexp.common.detectors import DetectorFile, cleaned_detector_name, detector_text
from graphexp.v1 import audit_pb2 as pb

_BUILD_SECONDS = 3600  # These calls wait for a build.


class DetectorMethods:
    _connection: Connection

    def list_detectors(self) -> pb.ListDetectorsResponse:
        """List the detector that serves, the shadows, and the detectors that send scores.

        Returns:
            The `detectors`, each with its `name` and `role`. A shadow has the `position` that it
            has reached and any `problem`, and a scored one the number of reviews that it `scored`.
        """
        connection = self._connection
        request = pb.ListDetectorsRequest(min_position=connection.position)
        listed: pb.ListDetectorsResponse = connection.call(connection.stub.ListDetectors, request)
        return listed

    def event_columns(self) -> pb.EventColumns:
        """Find out which of your own numeric columns to send with each `NewReview`.

        Returns:
            Those `used` by the serving detector or a shadow, and `spare` ones for later detectors.
        """
        request = pb.GetSnapshotRequest(with_event_columns=True)
        return self._connection.call(self._connection.stub.GetSnapshot, request).event_columns

    def add_shadow(self, detector: DetectorFile, name: str | None = None) -> pb.ListedDetector:
        """Run a detector beside the serving one, with no effect on what is served.

        It is safe to repeat.

        Args:
            detector: A file that `tune` wrote, or its content.
            name: What audits are to call it. By default the name in the file, with a number after
                it if that is taken.

        Returns:
            The shadow, with its `name` and the position `since` which it judges new reviews.

        Raises:
            InputError: The graph cannot run it, the name is taken, there are 3 shadows already, or
                the service does not run with --live.
        """
        request = pb.AddShadowRequest(
            detector_json=detector_text(detector),
            name="" if name is None else cleaned_detector_name(name, "name"),
        )
        return self._connection.call(self._connection.stub.AddShadow, request).shadow

    def drop_shadow(self, name: str) -> None:
        """Stop a shadow, and delete what it has said.

        Args:
            name: The shadow's.

        Raises:
            NotFoundError: There is no such shadow.
        """
        request = pb.DropShadowRequest(name=cleaned_detector_name(name, "name"))
        self._connection.call(self._connection.stub.DropShadow, request)

    def promote(self, name: str, *, dry_run: bool = False) -> pb.DetectorSwitch:
        """Make a shadow the detector that serves, and wait until it does.

        The former one goes on as a shadow.

        Args:
            name: The shadow's.
            dry_run: Whether only to count the verdicts that would change.

        Returns:
            The `position` of the switch, and how many reviews it `flagged` and `cleared`.

        Raises:
            NotFoundError: There is no such shadow.
            InputError: It serves already, or the graph can no longer run it.
        """
        request = pb.PromoteShadowRequest(name=cleaned_detector_name(name, "name"), dry_run=dry_run)
        method = self._connection.stub.PromoteShadow
        return self._reflecting(self._connection.call(method, request, _BUILD_SECONDS).switch)

    def roll_back(self, snapshot_id: str | None = None) -> pb.DetectorSwitch:
        """Go back to an earlier build and its detector, and wait until that serves.

        It undoes a promotion, and keeps every event.

        Args:
            snapshot_id: One of the store's. By default, that of the build before the current one.

        Returns:
            The same as `promote`.

        Raises:
            NotFoundError: The store has no such snapshot.
        """
        # With an id, a call that is repeated cannot go back twice.
        request = pb.RollBackRequest(
            snapshot_id=snapshot_id or self.list_detectors().rollback_snapshot_id
        )
        method = self._connection.stub.RollBack
        return self._reflecting(self._connection.call(method, request, _BUILD_SECONDS).switch)

    def _reflecting(self, switch: pb.DetectorSwitch) -> pb.DetectorSwitch:
        self._connection.advance_to(switch.position)
        return switch
