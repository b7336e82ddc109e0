import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets."""
    folder = ROOT / os.environ.get("FABDASK_DATA", "../shared/data")
    if not (folder / "depmap_lung.csv").exists():
        pytest.skip("the public data sets are absent: set FABDASK_DATA to their folder (see docs/validation.md)")
    return folder.resolve()
