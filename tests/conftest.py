import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets."""
    folder = ROOT / os.environ.get("FABDASK_DATA", "../shared/data")
    if not (folder / "depmap_lung.csv").exists():
        pytest.skip(
            "the public data sets are absent: set FABDASK_DATA to their folder (see docs/explanation/validation.md)"
        )
    return folder.resolve()


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must collect the same names, and the bytes of an archive hold the time at which it was made."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """Whatever starts processes, or needs a service or the public data, is slow."""
    for item in items:
        if {"shell", "s3", "command", "data_dir"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.slow)
