import pytest
from support.paths import ROOT

RELEASES = sorted((ROOT / "tests" / "fixtures").glob("release-*"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The fixtures that one release made, with tests/support/record_release.py."""
    return request.param
