"""The Python client of the service."""

from graphexp.client.client import Client

__all__ = ["Client"]
