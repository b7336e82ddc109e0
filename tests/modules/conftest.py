import pytest
from planted import planted

import fabdask


@pytest.fixture(scope="package")
def data():
    return planted()[0]


@pytest.fixture(scope="package")
def result(data):
    return fabdask.correlation_test(data, tile_size=64)


@pytest.fixture(scope="package")
def found(result, data):
    return fabdask.modules(result, data)
