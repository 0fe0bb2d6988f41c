"""An S3 server on loopback: MinIO where it is installed, and else moto."""

import os
import shutil
import sys
import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from graphexp.runtime.launcher.child import Child
from graphexp.storage import BucketError, BucketPath
from graphexp.storage.s3_client import calling_s3
from tests.support.tools import eventually, free_port

ACCESS_KEY, SECRET_KEY = "made-up-key", "made-up-secret"


def only_these_keys(patch, port):
    """Point boto3 at the port, and turn off every other place where it looks for keys."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "BOTO_")) or name.lower().endswith("_proxy"):
            patch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
    }
    for name, value in settings.items():
        patch.setenv(name, value)


@contextmanager
def s3_server(folder, *, checks_signatures=True):
    """Gives the process and its port. Only moto takes a request that a proxy has changed."""
    port = free_port()
    if checks_signatures and (minio := shutil.which("minio")):
        command = [minio, "server", "--quiet", "--address", f"127.0.0.1:{port}", folder / "data"]
        command += ["--certs-dir", folder / "certs"]
    else:
        command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port]
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "MINIO_ROOT_USER": ACCESS_KEY,
        "MINIO_ROOT_PASSWORD": SECRET_KEY,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with (folder / "log").open("wb") as log:
        child = Child("s3", command, environment=environment, log=log)
        try:
            yield child, port
        finally:
            child.wait_or_kill(0)


@contextmanager
def ignoring_conditions(port, header):
    """Gives the port of a proxy that drops one header, as some S3-compatible servers do."""

    class Forwarding(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            del self.headers[header], self.headers["Expect"]
            with closing(HTTPConnection("127.0.0.1", port)) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                reply = server.getresponse()
                content = reply.read()
            self.send_response_only(reply.status)
            for name, value in reply.getheaders():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_HEAD = do_PUT = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Forwarding) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield proxy.server_port
        finally:
            proxy.shutdown()


def make_bucket(name):
    """It waits for the server to start."""

    def create():
        with suppress(BucketError), calling_s3(name) as client:
            return client.create_bucket(Bucket=name)

    eventually(create)
    return BucketPath(name, "")
