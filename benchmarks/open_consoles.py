"""Stands in for browsers that have the live view open: asks for what their script does, as often.

Arguments: the console's address on loopback, the number of browsers, and the most seconds to run.
Browsers on this machine would take the service's cores, which an analyst's own does not.
"""

import re
import sys
import threading
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

_PART = re.compile(r'data-refresh="([^"]+)" data-every-ms="(\d+)"')


def _get(connection: HTTPConnection, path: str) -> str:
    connection.request("GET", path)
    response = connection.getresponse()
    assert response.status == 200, response.status
    return response.read().decode()


def _keep_asking(address: str, path: str, pause: float, delay: float) -> None:
    connection = HTTPConnection(address)
    time.sleep(delay)
    while True:
        _get(connection, path)
        time.sleep(pause)


def main() -> None:
    address, browsers, seconds = urlsplit(sys.argv[1]).netloc, int(sys.argv[2]), float(sys.argv[3])
    threads = []
    for browser in range(browsers):
        for path, every_ms in _PART.findall(_get(HTTPConnection(address), "/live")):
            pause = int(every_ms) / 1000
            arguments = address, path, pause, pause * browser / browsers
            threads.append(threading.Thread(target=_keep_asking, args=arguments, daemon=True))
    for thread in threads:
        thread.start()
    print(len(threads), flush=True)
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and all(thread.is_alive() for thread in threads):
        time.sleep(1)


if __name__ == "__main__":
    main()
