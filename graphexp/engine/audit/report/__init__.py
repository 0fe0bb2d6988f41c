"""The sections of an audit's report, and its findings."""
