import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from markermap import pl


def curves(ax):
    """Return each legend entry's x, mean and half bar length."""
    found = {}
    for text, (line, _, (bars,)) in zip(ax.get_legend().get_texts(), ax.containers, strict=True):
        spread = [np.ptp(bar[:, 1]) / 2 if len(bar) else np.nan for bar in bars.get_segments()]
        found[text.get_text()] = np.array([*line.get_data(), spread], dtype=float)
    return found


def test_size_curve_gives_mean_and_deviation_of_the_runs_without_noise(make_runs):
    drawn = curves(pl.size_curve(make_runs(), show=False))
    np.testing.assert_allclose(drawn["a"], [[10, 50], [0.71, 0.75], [0.01, 0.01]])
    np.testing.assert_allclose(drawn["b"], [[10, 50], [0.69, 0.73], [0.01, 0.01]])
    np.testing.assert_allclose(curves(pl.size_curve(make_runs(), classifier="knn", show=False))["a"][1], [0.51, 0.55])


def test_size_curve_takes_a_table_filtered_to_one_classifier_and_one_noise(make_runs):
    ax = pl.size_curve(
        make_runs().query("classifier == 'knn' and label_noise == 0.5 and noise_in == 'both'"), show=False
    )
    np.testing.assert_allclose(curves(ax)["a"][1], [0.31, 0.35])
    assert "50% noise" in ax.get_title()


@pytest.mark.parametrize(("noise_in", "means"), [("selector", [0.75, 0.73, 0.7]), ("both", [0.75, 0.67, 0.55])])
def test_both_noise_curves_start_at_the_runs_without_noise(make_runs, noise_in, means):
    ax = pl.noise_curve(make_runs(), noise_in=noise_in, n_markers=50, show=False)
    np.testing.assert_allclose(curves(ax)["a"], [[0, 20, 50], means, [0.01] * 3])


def test_failed_runs_are_left_out_and_counted(make_runs):
    runs = make_runs(("a", "b", "c"), noises=[0])
    runs.loc[runs.eval("(method == 'b' and (n_markers == 50 or repeat == 0)) or method == 'c'"), "error"] = "Oops"
    drawn = curves(pl.size_curve(pd.concat([runs[:9], runs[9:].reset_index(drop=True)]), show=False))
    assert list(drawn) == ["a", "b (4 of 6 runs failed)", "c (6 of 6 runs failed)"]
    np.testing.assert_allclose(drawn["b (4 of 6 runs failed)"][1], [0.695, np.nan])


def test_a_single_run_is_drawn_without_a_claim_of_spread(make_runs):
    ax = pl.size_curve(make_runs(sizes=[50]).query("repeat == 1"), show=False)
    np.testing.assert_allclose(curves(ax)["a"], [[50], [0.75], [np.nan]])
    assert not ax.get_legend().get_title().get_text()


def test_a_models_curve_draws_every_column_or_one():
    curve = pd.DataFrame({"accuracy": [0.5, 0.8], "macro_f1": [0.3, 0.7]}, pd.RangeIndex(1, 3, name="n_markers"))
    lines = pl.size_curve(curve, show=False).lines
    assert [line.get_xydata().tolist() for line in lines] == [[[1, 0.5], [2, 0.8]], [[1, 0.3], [2, 0.7]]]
    ax = pl.size_curve(curve, metric="macro_f1", show=False)
    assert ([line.get_ydata().tolist() for line in ax.lines], ax.get_ylabel()) == ([[0.3, 0.7]], "Macro F1")
    with pytest.raises(ValueError, match="Leave `classifier` out"):
        pl.size_curve(curve, classifier="knn")
    with pytest.raises(ValueError, match="no validation cells"):
        pl.size_curve(curve * np.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda runs: pl.size_curve(runs, metric="auc"), "one of 'accuracy', not 'auc'"),
        (lambda runs: pl.size_curve(runs, classifier="svm"), "'knn', 'forest'"),
        (lambda runs: pl.size_curve(runs[runs["label_noise"] > 0]), "Every run has label noise"),
        (lambda runs: pl.size_curve(runs.assign(error="Oops")), "Every run failed.*Oops"),
        (lambda runs: pl.size_curve(runs.drop(columns="method")), "lacks the columns 'method'"),
        (lambda runs: pl.size_curve(runs[:0]), "no rows"),
        (lambda runs: pl.noise_curve(runs), r"`n_markers`.*\[10, 50\]"),
        (lambda runs: pl.noise_curve(runs, noise_in="none"), "`noise_in` must be"),
        (lambda runs: pl.noise_curve(runs[runs["label_noise"] == 0], n_markers=10), "No run has"),
    ],
)
def test_an_unsuitable_table_is_refused(make_runs, call, message):
    with pytest.raises(ValueError, match=message):
        call(make_runs())


def test_confusion_has_true_types_in_rows():
    labels, predicted = ["a"] * 300 + ["b"] * 4 + [None], ["a"] * 299 + ["b", "a", "b", "b", "c", "a"]
    ax = pl.confusion_matrix(labels, predicted, show=False)
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), [[299 / 3, 1 / 3, 0], [25, 50, 25], [0, 0, 0]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a (300)", "b (4)", "c (0)"]
    numbers = {text.get_position(): text.get_text() for text in ax.texts}
    assert numbers == {(0, 0): "99", (1, 0): "<1", (0, 1): "25", (1, 1): "50", (2, 1): "25"}
    assert ax.get_title() == "Accuracy 99.0%"
    ax = pl.confusion_matrix(labels, predicted, normalize=False, show=False)
    assert ax.images[0].get_array().filled(0).tolist() == [[299, 1, 0], [1, 2, 1], [0, 0, 0]]
    assert [text.get_text() for text in ax.texts] == ["299", "1", "1", "2", "1"]


def test_confusion_keeps_the_most_confused_types_and_every_cell_of_theirs():
    labels, predicted = list("aaaaaabbbbcccd"), list("aaaaaabddacccd")
    ax = pl.confusion_matrix(labels, predicted, n_types=2, normalize=False, parents={"a": "P", "b": "P"}, show=False)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["b", "d", "Any other type"]
    assert ax.images[0].get_array().filled(0).tolist() == [[1, 2, 1], [0, 1, 0]]
    assert ax.get_title() == "Accuracy 78.6%, of parents 85.7%"


def test_confusion_makes_no_table_of_all_pairs():
    labels = np.arange(5000)
    tracemalloc.start()
    pl.confusion_matrix(labels, np.roll(labels, 1), n_types=2, ax=Figure(figsize=(4, 4)).subplots())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(labels) ** 2


def test_history_draws_each_stage_and_the_temperature(record):
    axes = pl.history(record, show=False)
    assert [{line.get_label(): line.get_ydata().tolist() for line in ax.lines} for ax in axes] == [
        {"Training": [3, 2, 1.5], "Validation": [2.5, 2.2, 2.1]},
        {"Training": [1.4, 1.0], "Validation": [1.3, 1.2]},
        {"Temperature": [2, 0.5, 0.1]},
    ]
    assert list(axes[2].lines[0].get_xdata()) == [1, 2, 3]


def test_history_without_a_gate_or_validation_cells(record):
    (ax,) = pl.history({"refit_train_loss": record["refit_train_loss"]}, show=False)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1.4, 1.0]]
    assert ax.get_title().startswith("Refitting")


def test_confusion_is_grouped_by_parent():
    parents = {"a": "P", "c": "P", "b": "Q"}
    ax = pl.confusion_matrix(list("aabbccd"), list("acbaccd"), parents=parents, normalize=False, show=False)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "c", "b", "d"]
    assert ax.images[0].get_array().filled(0).tolist() == [[1, 1, 0, 0], [0, 2, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1]]
    assert [(frame.get_x(), frame.get_width()) for frame in ax.patches] == [(-0.5, 2), (1.5, 1), (2.5, 1)]
    assert ax.get_title() == "Accuracy 71.4%, of parents 85.7%"
    with pytest.raises(ValueError, match="Index it by type"):
        pl.confusion_matrix(list("ab"), list("ab"), parents=pd.Series(["P", "Q"]))
