import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets; tests that ask for it skip where it is absent."""
    folder = Path(os.environ.get("MARKERMAP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent; set MARKERMAP_TEST_DATA to their folder")
    return folder
