"""Choose a panel with Spapros, in an environment of its own: `python _spapros.py cells.h5ad N_GENES panel.txt`."""

import sys
import time
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc

np.in1d = np.isin  # noqa: NPY201 - Spapros 0.1.6 calls it, and NumPy 2.4 has dropped it

import spapros  # noqa: E402

cells, n_genes, out = ad.read_h5ad(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
start = time.process_time()
# The preparation of Spapros's tutorials.
sc.pp.normalize_total(cells)
sc.pp.log1p(cells)
sc.pp.highly_variable_genes(cells, flavor="cell_ranger", n_top_genes=min(8000, cells.n_vars))
selector = spapros.se.ProbesetSelector(cells, n=n_genes, celltype_key="cell_type", verbosity=0, n_jobs=1)
selector.select_probeset()
panel = selector.probeset.index[selector.probeset["selection"]]
out.write_text("\n".join([f"{time.process_time() - start:.0f}", *panel]), encoding="utf-8")
