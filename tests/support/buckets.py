"""An S3 server on loopback: MinIO where it is installed, and else moto."""

import os
import shutil
import sys
from contextlib import contextmanager, suppress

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
def s3_server(folder):
    """Gives the process and its port."""
    port = free_port()
    if minio := shutil.which("minio"):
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


def make_bucket(name):
    """It waits for the server to start."""

    def create():
        with suppress(BucketError), calling_s3(name) as client:
            return client.create_bucket(Bucket=name)

    eventually(create)
    return BucketPath(name, "")
