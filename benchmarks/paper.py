"""The paper's comparison on Zeisel and CITE-seq: `python benchmarks/paper.py [SECTION ...]`.

Finished runs are kept in `.work/`; delete it after a change to a method.
"""

import time
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
import scvi
from _common import DOCS, WORK, publish, run_sections
from sklearn.model_selection import train_test_split

import markermap as mm

DATASETS = {"Zeisel": mm.datasets.zeisel, "CITE-seq": mm.datasets.citeseq}
PAPER_WIDTHS = {"Zeisel": 256, "CITE-seq": 64}
SPLITS = 5
DEFAULT, SCREEN, PAPER = "MarkerMap, supervised", "Screen alone, supervised", "Paper's recipe, supervised"
QUICK = {
    DEFAULT: {"method": "markermap", "alpha": 0},
    "MarkerMap, joint": {"method": "markermap", "alpha": 0.5},
    "MarkerMap, unsupervised": {"method": "markermap", "alpha": 1},
    "SMaSH": "smash",
    "RankCorr": "rankcorr",
    "Wilcoxon": "wilcoxon",
    "Highly variable": "hvg",
    "Random": "random",
}
# Forest and kNN accuracy at 50 markers, from the paper's tables (means of 50 splits).
PUBLISHED = {
    PAPER: {"Zeisel": "0.952 / 0.954", "CITE-seq": "0.939 / 0.939"},
    "Paper's recipe, joint": {"Zeisel": "0.911 / –", "CITE-seq": "0.928 / –"},
    "Paper's recipe, unsupervised": {"Zeisel": "0.834 / –", "CITE-seq": "0.888 / –"},
    "Concrete VAE": {"Zeisel": "0.800 / 0.735", "CITE-seq": "0.873 / 0.821"},
    "Global Gate": {"Zeisel": "0.806 / –", "CITE-seq": "0.873 / –"},
    "LassoNet": {"Zeisel": "0.953 / 0.944", "CITE-seq": "0.937 / 0.938"},
    "SMaSH": {"Zeisel": "0.953 / 0.958", "CITE-seq": "0.935 / 0.931"},
    "RankCorr": {"Zeisel": "0.943 / 0.944", "CITE-seq": "0.883 / 0.869"},
    "Random": {"Zeisel": "0.785 / 0.724", "CITE-seq": "0.872 / 0.813"},
}


def slow_methods(dataset):
    """Return each slow method with its number of splits."""
    width = {"n_hidden": PAPER_WIDTHS[dataset]}
    return {
        PAPER: ({"method": "markermap_paper", "alpha": 0, **width}, SPLITS),
        "Paper's recipe, joint": ({"method": "markermap_paper", "alpha": 0.5, **width}, 1),
        "Paper's recipe, unsupervised": ({"method": "markermap_paper", "alpha": 1, **width}, 1),
        "Concrete VAE": ({"method": "concrete_vae", "alpha": 1, **width}, 1),
        "Global Gate": ({"method": "global_gate", "alpha": 1, **width}, 1),
        "LassoNet": ("lassonet", 1),
    }


@cache
def normalized(dataset):
    """Normalise each cell on its own; genes are standardised later, on training cells only."""
    adata = DATASETS[dataset]()
    adata.X = adata.X.toarray()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def compare(dataset, methods, n_repeats=SPLITS, *, file="quick", labels_key="cell_type", **options):
    checkpoint = WORK / f"{dataset}-{labels_key}-{file}.json"
    table = mm.tl.benchmark(
        normalized(dataset), methods, labels_key=labels_key, n_repeats=n_repeats, checkpoint=checkpoint, **options
    )
    if table["error"].notna().any():
        raise RuntimeError(table["error"].dropna().iloc[0])
    return table


def both_classifiers(table, by, metric="accuracy"):
    means = table.pivot_table(metric, by, "classifier", sort=False)
    return means["forest"].map("{:.3f}".format) + " / " + means["knn"].map("{:.3f}".format)


def slow_runs(dataset):
    return [compare(dataset, {name: spec}, n, file="slow") for name, (spec, n) in slow_methods(dataset).items()]


def slow():
    """Run the slow methods only, which lets a second process run the quick ones."""
    for dataset in DATASETS:
        slow_runs(dataset)


def accuracy():
    for dataset in DATASETS:
        runs = pd.concat([compare(dataset, QUICK), *slow_runs(dataset)])
        forest = runs[runs["classifier"] == "forest"].groupby("method", sort=False)["accuracy"]
        table = {
            "splits": forest.size(),
            "accuracy": both_classifiers(runs, "method"),
            "forest's s.d.": forest.std().dropna().map("{:.3f}".format),
            "weighted F1": both_classifiers(runs, "method", "weighted_f1"),
            "published accuracy": {method: figures[dataset] for method, figures in PUBLISHED.items()},
        }
        publish(f"accuracy {dataset}", pd.DataFrame(table, forest.size().index))


def ablation():
    methods = {SCREEN: {"method": "markermap", "alpha": 0, "recipe": "screen"}, DEFAULT: QUICK[DEFAULT]}
    rows = {}
    for dataset in DATASETS:
        paper = compare(dataset, {PAPER: slow_methods(dataset)[PAPER][0]}, file="slow")
        rows[f"{dataset}, 50"] = both_classifiers(pd.concat([compare(dataset, methods), paper]), "method")
        rows[f"{dataset}, 10"] = both_classifiers(compare(dataset, methods, n_markers=10), "method")
    table = pd.DataFrame(rows).T[[SCREEN, PAPER, DEFAULT]].set_axis(["screen alone", "paper's recipe", "both"], axis=1)
    publish("ablation", table.rename_axis("data, markers").fillna("not run"))


def subtypes():
    methods = {name: QUICK[name] for name in (DEFAULT, "SMaSH", "RankCorr", "Wilcoxon")}
    runs = compare("Zeisel", methods, labels_key="subtype", n_markers=[10, 50])
    publish("subtypes", both_classifiers(runs, ["method", "n_markers"]).unstack().loc[list(methods)])


def sizes():
    methods = {name: QUICK[name] for name in (DEFAULT, "SMaSH", "RankCorr", "Wilcoxon", "Random")}
    runs = compare("Zeisel", methods, n_markers=[10, 25, 50, 100, 250])
    publish("sizes", both_classifiers(runs, ["method", "n_markers"]).unstack().loc[list(methods)])
    ax = mm.pl.size_curve(runs, classifier="forest", show=False)
    ax.figure.savefig(DOCS / "figures" / "sizes.png", dpi=130)


def noise():
    methods = {name: QUICK[name] for name in (DEFAULT, "SMaSH", "Wilcoxon", "Random")}
    runs = compare("Zeisel", methods, label_noise=[0, 0.1, 0.2, 0.5, 0.75, 1])
    for noise_in in ("selector", "both"):
        ax = mm.pl.noise_curve(runs, noise_in=noise_in, classifier="forest", show=False)
        ax.figure.savefig(DOCS / "figures" / f"noise_{noise_in}.png", dpi=100)
        shown = runs[runs["noise_in"].isin(["none", noise_in]) & (runs["classifier"] == "forest")]
        means = shown.pivot_table("accuracy", "method", "label_noise", sort=False)
        publish(f"noise {noise_in}", means.map("{:.3f}".format))
    plt.close("all")


def reconstruction():
    """Score the test cells of one split, on `log1p` of counts."""
    adata = mm.datasets.zeisel()
    parts = train_test_split(np.arange(adata.n_obs), test_size=0.2, stratify=adata.obs["cell_type"], random_state=0)
    train, test = (adata[rows].copy() for rows in parts)

    scvi.settings.seed = 0
    mm.model.MarkerMap.setup_anndata(train)
    model = mm.model.MarkerMap(train, 50)
    model.train(enable_progress_bar=False)
    panel = test[:, model.get_markers().index]
    results = {"MarkerMap, mean": model.impute(panel).X, "MarkerMap, drawn": model.impute(panel, sample=True).X}

    if not (kept := WORK / "scvi.npz").exists():
        scvi.model.SCVI.setup_anndata(train)
        vae = scvi.model.SCVI(train)
        vae.train(enable_progress_bar=False)
        mean = vae.get_normalized_expression(test, library_size="latent", return_numpy=True)
        np.savez(kept, mean=mean, drawn=vae.posterior_predictive_sample(test).todense())
    results |= {f"scVI, {kind}": values for kind, values in np.load(kept).items()}

    table = {}
    for name, values in results.items():
        scores = mm.metrics.reconstruction_scores(test.X.log1p(), np.log1p(values), labels=test.obs["cell_type"])
        table[name] = scores.apply(
            "{0.variance_jaccard:.2f} / {0.variance_spearman:.2f} / {0.l2_distance:.1f}".format, axis=1
        )
    publish("reconstruction", pd.DataFrame(table).rename_axis("type"))


def seconds():
    """Time one selection by each method on all of CITE-seq. Run it on an idle machine."""
    adata, dataset = normalized("CITE-seq"), "CITE-seq"
    slow_specs = slow_methods(dataset)
    specs = QUICK | {name: slow_specs[name][0] for name in (PAPER, "LassoNet")}
    for warm_up in ("markermap", "wilcoxon", "hvg"):  # imports and compilation
        mm.tl.select_markers(adata[:500].copy(), 5, method=warm_up, labels_key="cell_type")
    times = {}
    for name, spec in specs.items():
        options = {"method": spec} if isinstance(spec, str) else spec | {"enable_progress_bar": False}
        start = time.perf_counter()
        mm.tl.select_markers(adata, 50, labels_key="cell_type", seed=0, **options)
        times[name] = f"{time.perf_counter() - start:.1f}"
    publish("seconds", pd.DataFrame({"seconds": times}).rename_axis("method"))


if __name__ == "__main__":
    run_sections(slow, accuracy, ablation, subtypes, sizes, noise, reconstruction, seconds)
