import pytest

from tests.design.helpers import table


@pytest.fixture
def df():
    return table()
