"""The paper's comparison on Zeisel and CITE-seq. Run it on one thread.

Finished runs are kept in `.work/` until the package's source changes.
"""

import time
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
import scvi
from _common import DOCS, WORK, as_text, publish, published, run_sections, scope, source_digest
from sklearn.model_selection import train_test_split

import markermap as mm

DATASETS = {"Zeisel": mm.datasets.zeisel, "CITE-seq": mm.datasets.citeseq}
PAPER_WIDTHS = {"Zeisel": 256, "CITE-seq": 64}
SPLITS = 5
CLASSIFIERS = {"forest": "forest", "knn": "kNN"}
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
    PAPER: {"Zeisel": (0.952, 0.954), "CITE-seq": (0.939, 0.939)},
    "Paper's recipe, joint": {"Zeisel": (0.911, None), "CITE-seq": (0.928, None)},
    "Paper's recipe, unsupervised": {"Zeisel": (0.834, None), "CITE-seq": (0.888, None)},
    "Concrete VAE": {"Zeisel": (0.800, 0.735), "CITE-seq": (0.873, 0.821)},
    "Global Gate": {"Zeisel": (0.806, None), "CITE-seq": (0.873, None)},
    "LassoNet": {"Zeisel": (0.953, 0.944), "CITE-seq": (0.937, 0.938)},
    "SMaSH": {"Zeisel": (0.953, 0.958), "CITE-seq": (0.935, 0.931)},
    "RankCorr": {"Zeisel": (0.943, 0.944), "CITE-seq": (0.883, 0.869)},
    "Random": {"Zeisel": (0.785, 0.724), "CITE-seq": (0.872, 0.813)},
}


def slow_methods(dataset):
    """Return each slow method with its number of splits."""
    if scope.ours:
        return {}
    width = {"n_hidden": PAPER_WIDTHS[dataset]}
    return {
        PAPER: ({"method": "markermap_paper", "alpha": 0, **width}, SPLITS),
        "Paper's recipe, joint": ({"method": "markermap_paper", "alpha": 0.5, **width}, 1),
        "Paper's recipe, unsupervised": ({"method": "markermap_paper", "alpha": 1, **width}, 1),
        "Concrete VAE": ({"method": "concrete_vae", "alpha": 1, **width}, 1),
        "Global Gate": ({"method": "global_gate", "alpha": 1, **width}, 1),
        "LassoNet": ("lassonet", 1),
    }


def in_scope(methods):
    """Return the methods that are to run."""
    ours = {name for name, spec in methods.items() if isinstance(spec, dict) and spec["method"] == "markermap"}
    return {name: spec for name, spec in methods.items() if name in ours or not scope.ours}


@cache
def normalized(dataset):
    """Normalise each cell on its own; genes are standardised later, on training cells only."""
    adata = DATASETS[dataset]()
    adata.X = adata.X.toarray()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def compare(dataset, methods, n_repeats=SPLITS, *, file="quick", labels_key="cell_type", **options):
    checkpoint = WORK / f"{dataset}-{labels_key}-{file}-{source_digest()}.json"
    table = mm.tl.benchmark(
        normalized(dataset),
        in_scope(methods),
        labels_key=labels_key,
        n_repeats=n_repeats,
        checkpoint=checkpoint,
        **options,
    )
    if table["error"].notna().any():
        raise RuntimeError(table["error"].dropna().iloc[0])
    return table


def means(runs, rows, columns=(), metric="accuracy"):
    """Return mean scores, with each classifier's columns side by side under its name."""
    table = runs.assign(classifier=runs["classifier"].map(CLASSIFIERS))
    return table.pivot_table(metric, rows, ["classifier", *columns], sort=False)


def draw(plot, section, column, file, dpi, **options):
    """Plot a published table of the forest's mean accuracies, whose columns are the values of `column`."""
    runs = published(section).melt(var_name=column, value_name="accuracy", ignore_index=False).astype(float)
    fixed = {"n_markers": 50, "label_noise": 0.0, "noise_in": options.get("noise_in", "none"), "repeat": 0}
    runs = runs.reset_index().assign(classifier="forest", **{k: v for k, v in fixed.items() if k != column})
    figure = plot(runs, show=False, **options).figure
    figure.savefig(DOCS / "figures" / file, dpi=dpi)
    plt.close(figure)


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
        figures = {method: by_dataset[dataset] for method, by_dataset in PUBLISHED.items()}
        parts = [
            means(runs, "method"),
            forest.std().rename("forest's s.d."),
            means(runs, "method", metric="weighted_f1").add_prefix("F1, "),
            pd.DataFrame(figures, ["published, forest", "published, kNN"], dtype=float).T,
        ]
        table = as_text(pd.concat(parts, axis=1).loc[forest.size().index])
        table.insert(0, "splits", forest.size())
        publish(f"accuracy {dataset}", table.rename_axis("method"))


def ablation():
    methods = {SCREEN: {"method": "markermap", "alpha": 0, "recipe": "screen"}, DEFAULT: QUICK[DEFAULT]}
    rows = {}
    for dataset in DATASETS:
        slow = slow_methods(dataset)
        paper = [compare(dataset, {PAPER: slow[PAPER][0]}, file="slow")] if slow else []
        at_50, at_10 = pd.concat([compare(dataset, methods), *paper]), compare(dataset, methods, n_markers=10)
        for size, runs in {50: at_50, 10: at_10}.items():
            rows |= {f"{dataset}, {size}, {name}": scores for name, scores in means(runs, "method").items()}
    fine = compare("Zeisel", methods, labels_key="subtype", n_markers=10)
    rows |= {f"47 subtypes, 10, {name}": scores for name, scores in means(fine, "method").items()}
    names = {SCREEN: "screen alone", PAPER: "paper's recipe", DEFAULT: "both"}
    table = pd.DataFrame(rows).T.reindex(columns=list(names)).rename(columns=names)
    publish("ablation", as_text(table).rename_axis("data, markers, classifier"))


def subtypes():
    methods = {name: QUICK[name] for name in (DEFAULT, "SMaSH", "RankCorr", "Wilcoxon")}
    table = means(compare("Zeisel", methods, labels_key="subtype", n_markers=[10, 50]), "method", ["n_markers"])
    publish("subtypes", as_text(table.set_axis([f"{name}, {size}" for name, size in table], axis=1)))


def sizes():
    methods = {name: QUICK[name] for name in (DEFAULT, "SMaSH", "RankCorr", "Wilcoxon", "Random")}
    table = means(compare("Zeisel", methods, n_markers=[10, 25, 50, 100, 250]), "method", ["n_markers"])
    for name in CLASSIFIERS.values():
        publish(f"sizes {name}", as_text(table[name]))
    draw(mm.pl.size_curve, "sizes forest", "n_markers", "sizes.png", 130)


def noise():
    methods = {name: QUICK[name] for name in (DEFAULT, "SMaSH", "Wilcoxon", "Random")}
    runs = compare("Zeisel", methods, label_noise=[0, 0.1, 0.2, 0.5, 0.75, 1])
    for noise_in in ("selector", "both"):
        shown = runs[runs["noise_in"].isin(["none", noise_in])]
        publish(f"noise {noise_in}", as_text(means(shown, "method", ["label_noise"])["forest"]))
        draw(mm.pl.noise_curve, f"noise {noise_in}", "label_noise", f"noise_{noise_in}.png", 100, noise_in=noise_in)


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

    if not scope.ours:
        results |= {f"scVI, {kind}": values for kind, values in by_scvi(train, test).items()}
    scores = {
        name: mm.metrics.reconstruction_scores(test.X.log1p(), np.log1p(values), labels=test.obs["cell_type"])
        for name, values in results.items()
    }
    table = pd.DataFrame({name: found.loc["All"] for name, found in scores.items()})
    decimals = {"l2_distance": 1, "variance_jaccard": 2, "variance_spearman": 2}
    rows = [as_text(table.loc[[metric]], places) for metric, places in decimals.items()]
    publish("reconstruction", pd.concat(rows).rename_axis("score"))


def by_scvi(train, test):
    if not (kept := WORK / "scvi.npz").exists():
        scvi.model.SCVI.setup_anndata(train)
        vae = scvi.model.SCVI(train)
        vae.train(enable_progress_bar=False)
        mean = vae.get_normalized_expression(test, library_size="latent", return_numpy=True)
        np.savez(kept, mean=mean, drawn=vae.posterior_predictive_sample(test).todense())
    return np.load(kept)


def seconds():
    """Time one selection by each method on all of CITE-seq. Run it on an idle machine."""
    adata, dataset = normalized("CITE-seq"), "CITE-seq"
    specs = in_scope(QUICK) | {
        name: spec for name, (spec, _) in slow_methods(dataset).items() if name in (PAPER, "LassoNet")
    }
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
