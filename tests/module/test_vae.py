import pytest
import torch

from markermap.module import KEYS, ConcreteSelector, GlobalSelector, MarkerVAE, RunningSelector


def build(selector_cls=None, paper=False, alpha=0.5):
    torch.manual_seed(0)
    selector = selector_cls and selector_cls(torch.zeros(6), 2, n_forced=1, paper=paper, n_hidden=8)
    sizes = {"n_labels": 3, "n_components": 4, "n_batch": 2, "n_hidden": 8, "n_latent": 2}
    module = MarkerVAE(
        7, **sizes, alpha=alpha, selector=selector, input_noise=torch.ones(7), prefix_share=0.2, paper=paper
    )
    batch = {
        KEYS.X: torch.randn(5, 7),
        KEYS.LABELS: torch.tensor([0, 1, 2, -1, 0]),
        KEYS.WEIGHTS: torch.ones(5),
        KEYS.BATCH: torch.randn(5, 2),
        KEYS.COMPONENTS: torch.randn(5, 4),
    }
    return module, batch


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("selector_cls", [None, RunningSelector, GlobalSelector, ConcreteSelector])
def test_steps_run_in_float32_on_another_device(selector_cls, paper):
    module, batch = build(selector_cls, paper)
    module, batch = module.to("meta"), {key: tensor.to("meta") for key, tensor in batch.items()}
    for training in (True, False):
        loss = module.train(training)(batch)[2].loss
        assert (loss.device.type, loss.dtype) == ("meta", torch.float32)
        if training:
            loss.backward()
    # DDP refuses parameters that get no gradient.
    assert all(parameter.grad is not None for parameter in module.parameters() if parameter.requires_grad)


def test_joint_objective_is_the_papers():
    module, batch = build(RunningSelector, paper=True, alpha=0.3)
    module.output_log_variance.data = torch.randn(4)
    encoded, decoded, output = module.eval()(batch)
    normal = torch.distributions.Normal
    likelihood = normal(decoded["mean"], (module.output_log_variance / 2).exp()).log_prob(batch[KEYS.COMPONENTS])
    reconstruction = -(likelihood + torch.log(torch.tensor(2 * torch.pi)) / 2).sum(dim=1).mean()
    posterior = normal(encoded["qz_mean"], (encoded["qz_log_variance"] / 2).exp())
    kl = torch.distributions.kl_divergence(posterior, normal(0, 1)).sum(dim=1).mean()
    log_p = encoded["logits"].log_softmax(dim=1)
    classification = -(log_p[0, 0] + log_p[1, 1] + log_p[2, 2] + log_p[4, 0]) / 5
    torch.testing.assert_close(output.loss, 0.3 * (reconstruction + 0.1 * kl) + 0.7 * classification)


def test_labels_do_not_shape_an_unsupervised_encoder():
    module, batch = build(alpha=1)
    module(batch)[2].extra_metrics["classification_loss"].backward()
    assert module.projection.weight.grad is None
    assert module.classifier[0].weight.grad.abs().sum() > 0
