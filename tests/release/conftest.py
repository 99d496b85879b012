import pytest

from support import release


@pytest.fixture(params=["release-to-today", "today-to-release"])
def versions(request):
    """The environments of the second release and of today's code, in each order."""
    released, today = release.environment(release.SECOND), None
    if request.param == "release-to-today":
        return released, today
    return today, released
