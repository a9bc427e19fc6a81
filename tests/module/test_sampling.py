import numpy as np
import pytest
import torch
from scipy.special import softmax

from markermap.module import ConcreteSelector, RunningSelector, gumbel_like, relaxed_top_k, threshold_top_k


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def test_relaxation_follows_the_formula():
    keys, temperature = np.array([0.3, -1.2, 2.0, 0.9, 0.0]), 0.7
    first = softmax(keys / temperature)
    second = softmax((keys + np.log(1 - first)) / temperature)
    third = softmax((keys + np.log(1 - first) + np.log(1 - second)) / temperature)
    mask = relaxed_top_k(torch.tensor(keys, dtype=torch.float32), 3, temperature)
    np.testing.assert_allclose(mask, first + second + third, rtol=1e-5)


@pytest.mark.parametrize("top_k", [relaxed_top_k, threshold_top_k])
def test_cold_subsets_are_draws_without_replacement(top_k):
    p = np.array([1 / 6, 1 / 3, 1 / 2])
    logits = torch.tensor(np.log(p), dtype=torch.float32).expand(40_000, 3)
    masks = top_k(logits + gumbel_like(logits), 2, 1e-3)
    included = [p[i] + sum(p[j] * p[i] / (1 - p[j]) for j in range(3) if j != i) for i in range(3)]
    np.testing.assert_allclose(masks.mean(dim=0), included, atol=0.01)
    np.testing.assert_allclose(masks.sum(dim=1), 2, atol=1e-4)


def test_threshold_is_hard_with_a_zero_sum_sigmoid_gradient():
    keys = torch.tensor([[3.0, 0.0, 1.0, 2.0]], requires_grad=True)
    mask = threshold_top_k(keys, 2, 0.5)
    worth = torch.tensor([[1.0, 2, 3, 5]])
    (mask * worth).sum().backward()
    soft = torch.sigmoid((keys.detach() - 1.5) / 0.5)
    slope = soft * (1 - soft) / 0.5
    assert mask.tolist() == [[1, 0, 0, 1]]
    torch.testing.assert_close(keys.grad, slope * (worth - (slope * worth).sum() / slope.sum()))


def test_running_logits_average_cells_then_batches():
    selector = RunningSelector(torch.zeros(6), 2)
    torch.nn.init.normal_(selector.output.weight)
    expected = torch.zeros(6)
    for x in torch.randn(3, 8, 6):
        expected = 0.95 * expected + 0.05 * selector.output(selector.hidden(x)).mean(dim=0)
        selector(x)
    torch.testing.assert_close(selector.running_logits, expected.detach())


@pytest.mark.parametrize("paper", [False, True])
def test_informed_logits_set_the_panel_and_forced_genes_pass(paper):
    selector = RunningSelector(torch.tensor([0.0, 3, 0, 2]), 2, n_forced=1, paper=paper).eval()
    assert selector(torch.ones(1, 5)).tolist() == [[1, 0, 1, 0, 1]]
    assert (selector.train()(torch.ones(9, 5))[:, 0] == 1).all()


def test_mixtures_that_agree_still_give_distinct_genes():
    selector = ConcreteSelector(torch.zeros(4), 2, paper=True).eval()
    selector.offset.data = torch.tensor([[0.0, 9, 1, 0], [0, 9, 0, 2]])
    assert sorted(selector.scores().topk(2).indices.tolist()) == [1, 3]
    assert selector(torch.tensor([[10.0, 11, 12, 13]])).tolist() == [[11, 13]]
