"""The handlers of bulk jobs. To add a kind of job, write its handler and list it here."""

from graphexp_worker.handlers.audits import BuildReportHandler, SearchChunkHandler
from graphexp_worker.handlers.pinning import PinHandler

HANDLERS = (PinHandler, SearchChunkHandler, BuildReportHandler)
