import re
import shlex

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

from markermap.cli import main

TYPES = ["<b>B</b>", "=1+1", "Célula T/NK"]
MARKERS = ["<script>x</script>", "=SUM(A1)", "7SK"]


def _run(command, *, fails=False):
    """Run a command line. A failure must end in one line of error, with no traceback."""
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    assert not re.search(r"`\w+=|`\w+_key`|`(mm|model)\.|\(\)`", result.output), "advice that needs Python"
    if not fails:
        return result.output
    *_, last = result.output.splitlines()
    assert last.startswith("Error: ")
    assert "traceback" not in result.output.lower()
    return last


def _cells():
    """Three types, each with one planted marker, under names as awkward as users' can be."""
    rng, codes = np.random.default_rng(0), np.arange(150) % 3
    means = np.ones((150, 24))
    means[np.arange(150), codes] = 25
    genes = [*MARKERS, "MT-CO1", "MT-ND1", "NA", *(f"G{number}" for number in range(18))]
    obs = pd.DataFrame(
        {"type": pd.Categorical.from_codes(codes, TYPES), "seurat": codes, "depth": rng.random(150)},
        index=[f"cell{number}" for number in range(150)],
    )
    return ad.AnnData(sparse.csr_matrix(rng.poisson(means).astype(np.float32)), obs=obs, var=pd.DataFrame(index=genes))


@pytest.fixture(scope="session")
def run():
    return _run


@pytest.fixture
def cells(tmp_path, monkeypatch):
    """The cells, also saved as cells.h5ad in a fresh working folder."""
    monkeypatch.chdir(tmp_path)
    adata = _cells()
    adata.write_h5ad("cells.h5ad")
    return adata


@pytest.fixture(scope="session")
def selected(tmp_path_factory):
    """The folder of one `select` run on the cells, and what it printed."""
    folder = tmp_path_factory.mktemp("selected")
    _cells().write_h5ad(folder / "cells.h5ad")
    return folder / "out", _run(f"select {folder}/cells.h5ad --labels type -k 4 --max-epochs 2 --out {folder}/out")
