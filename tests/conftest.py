import gc
import os
import shutil
import uuid
from pathlib import Path

import pytest

import graphexp
from graphexp import datasets
from graphexp.runtime.launcher.child import Child
from tests.support.buckets import make_bucket, only_these_keys, s3_server
from tests.support.forking import SHARED_SERVER, ForkServer, start_afresh
from tests.support.servers import running
from tests.support.tools import chromium

# Tests run side by side, and would starve a worker's audit thread at its usual priority.
os.environ["GRAPHEXP_AUDIT_NICE"] = "0"
# The tests load many libraries, whose objects each collection would visit again.
gc.set_threshold(50_000)

FIRST_TO_RUN = (
    "tests/engine/audit/test_statistics.py",
    "tests/faults/test_chaos.py",
    "tests/faults/test_topologies.py",
    "tests/cli/test_kafka.py",
    "tests/tuning/test_tune.py",
    "tests/service/test_ledger.py",
    "tests/engine/audit/test_moderation.py",
    "tests/service/test_compaction.py",
    "tests/inputs/building/test_continuation.py",
    "tests/faults",
    "tests/inputs/remedies",
    "tests/cli",
    "tests/engine/audit/test_sampling.py",
    "tests/service/http_adapter",
    "tests/tuning",
    "tests/service",
    "tests/worker",
    "tests/inputs/building",
    "tests/runtime",
    "tests/outputs",
    "tests/client",
    "tests/deploy",
    "tests/interop",
)
"""Long files come first, so that none is left to run alone. Those that compute take turns with
those that wait, so that no core stands idle."""


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in FIRST_TO_RUN])


def pytest_collection_finish():
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="fail if any test is skipped")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--fail-on-skip") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nFAILED: with --fail-on-skip, no test may be skipped.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """The processes of a parallel run share one fork server."""
    forks = ForkServer()
    config.add_cleanup(forks.close)
    os.environ[SHARED_SERVER] = forks.address()


@pytest.fixture(scope="session", autouse=True)
def forked_programs():
    """Services and workers start as forks, unless a test asks for `fresh_programs`."""
    address = os.environ.get(SHARED_SERVER)
    with ForkServer(address) as forks, pytest.MonkeyPatch.context() as patch:
        patch.setattr(Child, "start", lambda child: forks.start_child(child))
        yield


@pytest.fixture
def fresh_programs(monkeypatch):
    """Each service and worker that the test starts is a new interpreter, as a user's is."""
    monkeypatch.setattr(Child, "start", start_afresh)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of the public data sets, which GRAPHEXP_TEST_DATA names."""
    setting = os.environ.get("GRAPHEXP_TEST_DATA")
    if not setting:
        pytest.skip("GRAPHEXP_TEST_DATA does not name the folder of the public data sets")
    if not Path(setting).is_dir():
        pytest.fail(f"GRAPHEXP_TEST_DATA is {setting}, which is no folder. Correct or unset it.")
    return Path(setting).resolve()


def _build(tables, out):
    return graphexp.build_reviews(
        tables.reviews, reviewers=tables.reviewers, products=tables.products, out=out
    )


@pytest.fixture(scope="session")
def yelpchi(tmp_path_factory):
    """The snapshot of YelpChi."""
    if not datasets.has_yelpchi():
        pytest.skip("YelpChi comes with the demo extra, which is not installed")
    return _build(datasets.yelpchi(), tmp_path_factory.mktemp("yelpchi") / "snapshot")


@pytest.fixture(scope="session")
def reviews(tmp_path_factory):
    """The snapshot of a small labelled review network."""
    tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40, seed=1)
    return _build(tables, tmp_path_factory.mktemp("reviews") / "snapshot")


@pytest.fixture(scope="session")
def stack(reviews, tmp_path_factory):
    """A service and a worker on `reviews`. A file that strikes or tunes them has its own."""
    with running(reviews, tmp_path_factory.mktemp("stack"), worker_count=1) as stack:
        yield stack


@pytest.fixture
def client(stack):
    with graphexp.Client(stack.address) as client:
        yield client


@pytest.fixture(scope="session")
def s3_port(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as (_, port):
        yield port


@pytest.fixture
def bucket(s3_port, monkeypatch, tmp_path):
    """A new, empty bucket. Snapshots are cached in `tmp_path / "cache"`."""
    only_these_keys(monkeypatch, s3_port)
    monkeypatch.setenv("GRAPHEXP_SNAPSHOT_CACHE", str(tmp_path / "cache"))
    return make_bucket(f"test-{uuid.uuid4().hex}")


@pytest.fixture(scope="session")
def playwright():
    """While it runs, a test starts asyncio only through `tests.support.tools.run_async`."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright


@pytest.fixture(scope="session")
def browser(playwright):
    """Chromium's headless shell draws the same pages with half the work, so it comes first."""
    shell = not os.environ.get("GRAPHEXP_CHROMIUM") and shutil.which("chromium-headless-shell")
    return playwright.chromium.launch(executable_path=shell or chromium(), args=["--disable-gpu"])
