import pytest

from tests.integration.service.deployment.helpers import BlockingModel


@pytest.fixture
def blocking_model(mocks):
    model = BlockingModel(mocks)
    yield model
    model.release()
