"""Fixtures for all tests. Every server here listens on loopback only."""

import os
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# An example's time includes Numba's compilation, so deadlines would only measure the cache.
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")

# Set on import, so that subprocesses inherit it: no test sees a real account or looks for one.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    MPLBACKEND="agg",
)


@pytest.fixture(scope="session")
def _local_cluster(tmp_path_factory):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path_factory.mktemp("workers")),
    ) as local:
        yield local


@pytest.fixture
def cluster(_local_cluster):
    """A client of two single-thread worker processes, active for this test only."""
    from distributed import Client

    with Client(_local_cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


@pytest.fixture(scope="session")
def shared_data(pytestconfig):
    """The folder of public data sets, which may not be redistributed; skips without it."""
    beside = pytestconfig.rootpath.parent / "shared" / "data"
    folder = Path(os.environ.get("DKMEANS_TEST_DATA", beside))
    if not folder.is_dir():
        pytest.skip("no public data sets: point DKMEANS_TEST_DATA at their folder")
    return folder


@pytest.fixture(scope="session")
def _s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def s3(_s3_endpoint, monkeypatch, request):
    """The URL of a new, empty bucket, which the workers of `cluster` reach as well."""
    import s3fs

    monkeypatch.setenv("AWS_ENDPOINT_URL", _s3_endpoint)
    if "cluster" in request.fixturenames:
        client = request.getfixturevalue("cluster")
        client.run(lambda: os.environ.update(AWS_ENDPOINT_URL=_s3_endpoint))
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"test-{uuid.uuid4().hex}"
    s3fs.S3FileSystem().mkdir(bucket)
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()
