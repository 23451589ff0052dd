from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    import scipy.linalg  # noqa: F401  (a limit reaches only the libraries already loaded)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def measured():
    """The folder of measured recordings, which are other people's and are not part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the measured recordings are not in ../shared/data")
    return SHARED_DATA
