import pytest

from tests.web.fake import FakeService, served


@pytest.fixture
def web():
    with served(FakeService()) as running:
        yield running
