import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

from markermap import metrics

LABELS = list("aaaabbbcc")
PREDICTED = list("aaabbbaab")


def test_worked_example():
    # a: 3 of 5 predictions right, 3 of 4 cells found. b: 2 of 4, 2 of 3. c is never predicted.
    assert metrics.confusion_matrix(LABELS, PREDICTED).to_numpy().tolist() == [[3, 1, 0], [1, 2, 0], [1, 1, 0]]
    assert metrics.confusion_matrix(LABELS, PREDICTED, normalize=True).loc["a"].tolist() == [0.75, 0.25, 0]
    scores = metrics.class_scores(LABELS, PREDICTED)
    assert scores.loc["a"].to_dict() == pytest.approx(
        {"precision": 3 / 5, "recall": 3 / 4, "f1": 2 / 3, "misclassification": 2 / 5, "n_cells": 4}
    )
    assert metrics.accuracy(LABELS, PREDICTED) == pytest.approx(5 / 9)
    assert metrics.average_misclassification(LABELS, PREDICTED) == pytest.approx((2 / 5 + 2 / 4 + 1) / 3)
    assert metrics.macro_f1(LABELS, PREDICTED) == pytest.approx((2 / 3 + 4 / 7) / 3)
    assert metrics.weighted_f1(LABELS, PREDICTED) == pytest.approx((4 * 2 / 3 + 3 * 4 / 7) / 9)


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    pair = rng.integers(0, 6, 40), rng.integers(1, 8, 40)
    precision = reference.precision_score(*pair, average="macro", zero_division=0)
    np.testing.assert_array_equal(metrics.confusion_matrix(*pair), reference.confusion_matrix(*pair))
    assert metrics.average_misclassification(*pair) == pytest.approx(1 - precision)
    assert metrics.macro_f1(*pair) == pytest.approx(reference.f1_score(*pair, average="macro"))
    assert metrics.weighted_f1(*pair) == pytest.approx(reference.f1_score(*pair, average="weighted"))


def test_categories_keep_their_order_and_unlabelled_cells_are_left_out():
    labels = pd.Series(pd.Categorical(["z", "a", None, "a"], categories=["z", "unused", "a"]))
    table = metrics.confusion_matrix(labels, ["z", "new", "ignored", "a"], normalize=True)
    assert table.index.tolist() == table.columns.tolist() == ["z", "a", "new"]
    assert table.to_numpy().tolist() == [[1, 0, 0], [0, 0.5, 0.5], [0, 0, 0]]


def test_whole_floats_match_integers():
    assert metrics.accuracy([1.0, np.nan, 2.0], [1, 1, 2]) == 1


@pytest.mark.parametrize(
    ("labels", "predicted", "message"),
    [
        (["a"], ["a", "b"], "1 labels but 2 predictions"),
        ([None], ["a"], "No cell has a true label"),
        ([], [], "No cell has a true label"),
        (["a", "b"], ["a", None], "1 labelled cells have no prediction"),
        ([1, 2], ["1", "2"], "both as a number and as text"),
        (["a", "b"], np.eye(2), "one label for each cell"),
        ("cell_type", "predicted", "one label for each cell"),
    ],
)
def test_bad_input(labels, predicted, message):
    with pytest.raises(ValueError, match=message):
        metrics.accuracy(labels, predicted)
