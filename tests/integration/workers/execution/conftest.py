import pytest

from tests.support.job_cluster import JobBarrier, JobCluster


@pytest.fixture
def barrier(tmp_path):
    job_barrier = JobBarrier(tmp_path / "barrier")
    yield job_barrier
    job_barrier.open()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, mocks):
    """A queue, a store, and a pool with one worker in each lane."""
    with JobCluster(tmp_path_factory.mktemp("cluster"), allowed_urls=mocks.url) as job_cluster:
        job_cluster.pool = job_cluster.add_pool()
        yield job_cluster
