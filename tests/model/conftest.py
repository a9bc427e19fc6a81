import pytest

import markermap as mm


@pytest.fixture(scope="session")
def simulated():
    return mm.datasets.simulate(1500, 120, 4)


@pytest.fixture
def adata(simulated):
    return simulated[:600].copy()


@pytest.fixture
def held_out(simulated):
    return simulated[600:].copy()


@pytest.fixture(scope="session")
def model(simulated, train):
    """A joint model on the cells of `adata`, trained in full. Tests must not change it."""
    return train(simulated[:600].copy(), 12, max_epochs=None)


@pytest.fixture
def panel(model):
    return model.get_markers().index.tolist()


@pytest.fixture
def query(held_out, panel):
    """What an assay gives: other cells, the panel's genes in another order, no labels."""
    measured = held_out[:, panel[::-1]].copy()
    measured.obs, measured.var = measured.obs[[]], measured.var[[]]
    return measured
