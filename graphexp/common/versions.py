"""The versions that an audit's report records."""

RELEASE = "0.1.0"
AUDIT_FORMAT_VERSION = 1
"""Of an audit's folder: report.json and reviews.parquet. See docs/formats.md."""
