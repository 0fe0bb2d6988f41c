"""Tells this machine's own addresses from others."""

import ipaddress


def is_loopback(host: str) -> bool:
    """`host` is a name or an IP address, with or without the brackets of IPv6."""
    try:
        address = ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
