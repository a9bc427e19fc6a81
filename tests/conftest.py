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


@pytest.fixture(scope="session")
def train():
    """Set up, build and train a model. One epoch a stage is enough unless a test is about quality."""
    import inspect

    import scvi

    import markermap as mm

    def train(data, n_markers=10, *, cls=None, seed=0, max_epochs=1, labels_key="cell_type", **options):
        cls = cls or mm.model.MarkerMap
        setup = cls.setup_mudata if hasattr(data, "mod") else cls.setup_anndata

        def arguments_of(function):
            return {name: options.pop(name) for name in inspect.signature(function).parameters if name in options}

        scvi.settings.seed = seed
        setup(data, labels_key=labels_key, **arguments_of(setup))
        model = cls(data, n_markers, **arguments_of(cls))
        model.train(max_epochs, **{"enable_progress_bar": False} | options)
        return model

    return train


@pytest.fixture
def log(caplog):
    """The package's log records; its logger does not propagate to pytest's handler."""
    from markermap._messages import logger

    logger.addHandler(caplog.handler)
    yield caplog
    logger.removeHandler(caplog.handler)
