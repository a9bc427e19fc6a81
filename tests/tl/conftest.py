import anndata as ad
import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def adata():
    """Counts of 150 cells. Genes g0 to g5 mark the types a, b, c in pairs, and g28 and g29 are constant."""
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat([0, 1, 2], [70, 50, 30]))
    means = np.tile(rng.uniform(1, 8, 30), (150, 1))
    means[:, :6] = np.where(codes[:, None] == np.arange(6) // 2, 9, 0.2)
    counts = rng.poisson(means).astype(np.float32)
    counts[:, 28:] = [0, 3]
    obs = pd.DataFrame({"type": pd.Categorical.from_codes(codes, list("abc"))}, index=[f"c{i}" for i in range(150)])
    return ad.AnnData(counts, obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(30)]))
