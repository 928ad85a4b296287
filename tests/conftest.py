import gc
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from postgres import PostgreSql
from ratings import split
from sharing import FOLDER, shared
from sweeps import SPEC, Runner

import osdl
from osdl.core.system.files import cache_folder
from osdl.data.demo import demo_ratings
from osdl.data.ingest import ingest

# If the tests run in the background, their commands would inherit an ignored Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ.update(OSDL_OFFLINE="1", MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
for name in ("MLFLOW_TRACKING_URI", "RAY_ADDRESS", "OSDL_WORKSPACE"):
    os.environ.pop(name, None)
# With so many libraries loaded, the default would spend a tenth of the tests' time looking for garbage.
gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("OSDL_TESTS_MUST_RUN"):
        report.outcome, report.longrepr = "failed", f"This test must run here, but skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def shared_folder(tmp_path_factory):
    """The folder that all the processes of this run have in common."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ[FOLDER] = str(folder)
    return folder


@pytest.fixture(autouse=True)
def private_ray_for_examples(request, tmp_path_factory):
    """The docs start Ray as its users do. By default it would listen on the network, and ask the clouds where it is."""
    if hasattr(request.module, "check_examples"):
        monkeypatch, home = request.getfixturevalue("monkeypatch"), tmp_path_factory.mktemp("home")
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        monkeypatch.setenv("OSDL_CACHE_DIR", str(cache_folder()))
        monkeypatch.setenv("HOME", str(home))
        monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        monkeypatch.setenv("RAY_USAGE_STATS_REPORT_URL", "http://127.0.0.1:9/")


@pytest.fixture(scope="session")
def parts():
    """Train, validation and test frames."""
    return split(demo_ratings(users=1500, items=40, seed=1))


@pytest.fixture(scope="session")
def model(parts):
    return osdl.OSDL(osdl.Toroid(4, 1), kappa=2**-5, centering="item", passes=3).fit(parts[0], validation=parts[1])


@shared
def _reference_result():
    folder = Path(os.environ[FOLDER], "reference")
    folder.mkdir(exist_ok=True)
    demo_ratings(users=1500, items=40, seed=2).to_csv(folder / "ratings.csv", index=False)
    ingest([folder / "ratings.csv"], folder / "shards")
    return Runner(folder, folder / "shards", SPEC).finish()


@pytest.fixture(scope="session")
def reference(shared_folder):
    """One undisturbed sweep, shared by all test processes: its folder, shards, spec and result."""
    result, folder = _reference_result(), shared_folder / "reference"
    runner = Runner(folder, folder / "shards", SPEC)
    runner.result = result
    return runner


@pytest.fixture
def runner(reference, tmp_path):
    """Runs the reference's sweep again, in a workspace of its own."""
    runner = Runner(tmp_path, reference.data, SPEC)
    yield runner
    runner.end_processes()


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def postgresql():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        pytest.skip("needs PostgreSQL's server")
    pytest.importorskip("psycopg2")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        server = PostgreSql(Path(found).parent, Path(folder))
        server.start()
        yield server
        server.stop()
