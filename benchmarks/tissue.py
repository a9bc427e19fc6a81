"""Labels, atlases, imputation, novelty and chosen panels in real sections, beside three peers. Run it on one thread.

MARKERMAP_TEST_DATA names the folder of data. Scores are kept in `.work/tissue.json`: ours until the package's source
changes, and the peers' until their readers or the cells change. Delete it after upgrading a peer or changing a score.
"""

import hashlib
import inspect
import json
import time
from dataclasses import replace
from functools import cache, partial

import _readers
import numpy as np
import pandas as pd
from _common import WORK, as_text, publish, run_sections, scope, source_digest
from _pairs import ATLASES, FILES, LABEL, data_path, read_atlas, read_cells, read_pair, wilcoxon_panel, with_given_panel
from _readers import annotated, reading_of, trained
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import markermap as mm

OURS, HARMONY = "MarkerMap", "Harmony + kNN"
READERS = {
    OURS: _readers.by_markermap,
    HARMONY: _readers.by_harmony,
    "SingleR": _readers.by_singler,
    "TACCO": _readers.by_tacco,
}
WITHHELD = {
    "MERFISH": ["Astrocyte", "Endothelial", "Ependymal", "Microglia"],
    "Xenium": ["Endothelial", "Fibroblast", "Myeloid", "T cell"],
}
PANEL_SIZES = (20, 50)
KEPT = WORK / "tissue.json"
_MOST_SCORED_CELLS = 4000


def kept(name, code, pair, compute):
    """Return `compute()`'s scores, unless this `code` has already scored these cells."""
    cells = [(side.n_obs, side.var_names.tolist(), float(side.X.sum())) for side in (pair.reference, pair.section)]
    stamp = hashlib.sha256(repr([code, cells]).encode()).hexdigest()[:10]
    results = json.loads(KEPT.read_text()) if KEPT.exists() else {}
    if results.get(name, {}).get("stamp") != stamp:
        results[name] = {"stamp": stamp, "scores": compute()}
        print(name, results[name]["scores"], flush=True)
        draft = KEPT.with_suffix(".part")
        draft.write_text(json.dumps(results, indent=1))
        draft.replace(KEPT)
    return results[name]["scores"]


@cache
def warm_up(method):
    """Keep imports and compilation out of the times."""
    pair = with_given_panel("osmFISH")
    READERS[method](replace(pair, section=pair.section[::10].copy()))


def compare(task, pair, score, methods=READERS, **options):
    """Return each method's scores and CPU seconds."""

    def run(method):
        warm_up(method)
        start = time.process_time()
        reading = READERS[method](pair, **options)
        return {"seconds": time.process_time() - start} | score(reading)

    def code(method):
        return [inspect.getsource(READERS[method]), source_digest() if method == OURS else None]

    chosen = [OURS] if scope.ours else methods
    return {method: kept(f"{task}, {method}", code(method), pair, partial(run, method)) for method in chosen}


def by_method(results, metric, decimals=3):
    """Return one score as text, by task and method, with the mean last."""
    scores = {task: {name: found.get(metric) for name, found in methods.items()} for task, methods in results.items()}
    table = pd.DataFrame(scores, dtype=float).T.dropna(axis=1, how="all")
    table.loc["**mean**"] = table.mean()
    return as_text(table, decimals)


def tabulate(section, results, metric, rows="pair", decimals=3):
    publish(f"tissue {section}", by_method(results, metric, decimals).rename_axis(rows))


def both_accuracies(results):
    return (by_method(results, "accuracy") + "/" + by_method(results, "balanced")).rename_axis("pair")


def balanced_accuracy(truth, called):
    return float((truth == called).groupby(truth).mean().mean())


def label_scores(truth, reading):
    known = truth.notna().to_numpy()
    truth, called = truth[known], reading.labels[known]
    scores = {"accuracy": float((truth == called).mean()), "balanced": balanced_accuracy(truth, called)}
    if reading.confidence is not None:
        confidence = pd.Series(reading.confidence[known], truth.index, dtype=float)
        excess = (confidence - (truth == called)).groupby(np.floor(10 * confidence).clip(upper=9)).sum()
        scores["calibration"] = float(excess.abs().sum() / len(truth))
    return scores


def labels():
    results = {}
    for name in FILES:
        pair = with_given_panel(name)
        results[name] = compare(f"labels, {name}", pair, partial(label_scores, pair.truth))
    publish("tissue labels", both_accuracies(results))
    tabulate("calibration", results, "calibration")
    tabulate("seconds", results, "seconds", decimals=1)


def atlas_scores(truth, shared, reading):
    """Score labels by their `shared` types. One that has none names a type that the section lacks, and is wrong."""
    called, known = pd.Series(reading.labels).map(shared).to_numpy(), truth.notna().to_numpy()
    scores = label_scores(truth, replace(reading, labels=called, confidence=None))
    if reading.status is not None:
        scores["`ok` but absent"] = float(((reading.status == "ok") & pd.isna(called))[known].mean())
    return scores


def atlases():
    results = {}
    for name in ATLASES:
        pair, shared = read_atlas(name)
        results[name] = compare(f"atlas, {name}", pair, partial(atlas_scores, pair.truth, shared))
    table = both_accuracies(results)
    table.insert(1, "`ok` but absent", by_method(results, "`ok` but absent")[OURS])
    publish("tissue atlases", table)


def profiles():
    """Read two sections from published tables of mean profiles. The peers are set up for cells, and are not run."""
    shared = pd.read_csv(data_path("profiles/types.csv"), index_col=["table", "column"])["profile_type"]
    results = {}
    for name in ("Ileum", "Lung"):
        section = read_cells(f"tissue/{(stem := ATLASES[name])}_section")
        truth, section.obs = section.obs["profile_type"].astype(object), section.obs[[]]
        mm.tl.annotate(section, pd.read_csv(data_path(f"profiles/{stem}.csv.gz"), index_col=0))
        results[name] = {OURS: atlas_scores(truth, shared[stem], reading_of(section))}
    publish("tissue profiles", both_accuracies(results))


def hidden_gene_scores(measured, totals, reading):
    """Correlate imputed with measured genes beyond what a cubic in the cell's log total explains of either."""
    counted = totals > 0
    depth = np.polynomial.polynomial.polyvander(scale(np.log(totals[counted])), 3)
    basis = np.linalg.qr(depth).Q
    logs = (np.log1p(values[counted], dtype=float) for values in (reading.imputed, measured))
    imputed, real = (scale(values - basis @ (basis.T @ values)) for values in logs)
    return {"correlation": float(np.mean(imputed * real))}


def imputation():
    results = {}
    for name in FILES:
        whole = with_given_panel(name)
        genes = whole.section.var_names
        hidden = pd.Index(np.random.default_rng(0).choice(genes, len(genes) // 4, replace=False))
        pair = whole.measuring(genes.difference(hidden, sort=False))
        totals = np.asarray(pair.section.X.sum(axis=1), dtype=float).ravel()
        score = partial(hidden_gene_scores, whole.section[:, hidden].X.toarray(), totals)
        results[name] = compare(f"imputation, {name}", pair, score, [OURS, HARMONY], hidden=hidden)
    tabulate("imputation", results, "correlation")


def novelty_scores(truth, withheld, reading):
    known = truth.notna().to_numpy()
    scores = {"auroc": float(roc_auc_score(truth[known] == withheld, reading.novelty[known]))}
    if reading.status is not None:
        scores["not `ok`"] = float((reading.status[(truth == withheld).to_numpy()] != "ok").mean())
    return scores


def novelty():
    results = {}
    for name, types in WITHHELD.items():
        for withheld in types:
            pair, task = with_given_panel(name).without_type(withheld), f"{name}, {withheld}"
            assert pair.reference.obs[LABEL].nunique() < pair.truth.nunique(), f"{name} has no type {withheld!r}"
            results[task] = compare(f"novelty, {task}", pair, partial(novelty_scores, pair.truth, withheld))
    table = by_method(results, "auroc").rename_axis("pair, withheld type")
    table.insert(1, "not `ok`", by_method(results, "not `ok`", 2)[OURS])
    publish("tissue novelty", table)


def cut_down():
    """Keep only some of a section's types. No peer is run: the figures show where ours stops being safe."""
    rows = {}
    for name in FILES:
        pair = with_given_panel(name)
        by_size, status = pair.truth.value_counts().index, READERS[OURS](pair).status[pair.truth.notna()]
        rows[name] = {"false alarms": {"share": np.isin(status, ["unfamiliar", "unsupported"]).mean()}}
        for title, types in {"three commonest types": by_size[:3], "commonest type": by_size[:1]}.items():
            part = pair.with_cells(pair.truth.isin(types))
            called = pd.Series(READERS[OURS](part).labels).dropna()
            rows[name][title] = {"share": 1 - called.isin(types).mean()}
    tabulate("cut down", rows, "share", decimals=2)


def information(pair):
    """Return the balanced accuracy of a classifier that learns from the section's own labels, in three folds."""
    truth = pair.truth.reset_index(drop=True).dropna()
    truth = truth.sample(min(len(truth), _MOST_SCORED_CELLS), random_state=0)
    classifier = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, class_weight="balanced", max_iter=1000))
    values, folds = np.log1p(pair.section.X[truth.index].toarray()), StratifiedKFold(3, shuffle=True, random_state=0)
    return balanced_accuracy(truth, cross_val_predict(classifier, values, truth, cv=folds))


def panel_scores(pair, n_markers, recipe):
    """Choose on the reference alone, among the genes that the section measured, and read only those in the section."""
    if recipe is None:
        model = trained(pair.reference, n_markers, include=wilcoxon_panel(pair, n_markers))
    else:
        unmeasured = pair.reference.var_names.difference(pair.section.var_names).tolist()
        model = trained(pair.reference, n_markers, exclude=unmeasured or None, recipe=recipe)
    pair = pair.measuring(model.get_markers().index)
    transferred = label_scores(pair.truth, annotated(model, pair.section))["balanced"]
    return {"information": information(pair), "labels": transferred}


def panels():
    recipes, results = {OURS: "full", "screen alone": "screen", "Wilcoxon": None}, {}
    for name in FILES:
        pair = read_pair(name)
        for size in PANEL_SIZES if pair.section.n_vars >= 2 * max(PANEL_SIZES) else ():
            task = f"{name}, {size}"
            results[task] = {
                method: kept(f"panel, {task}, {method}", source_digest(), pair, partial(panel_scores, pair, size, how))
                for method, how in recipes.items()
            }
    for metric in ("information", "labels"):
        tabulate(f"panel {metric}", results, metric, "pair, markers")


if __name__ == "__main__":
    run_sections(labels, atlases, profiles, imputation, novelty, cut_down, panels)
