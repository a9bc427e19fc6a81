"""The paper's network: selector, variational autoencoder and classifier."""

from typing import Any, NamedTuple

import torch
from scvi import REGISTRY_KEYS
from scvi.module.base import BaseModuleClass, LossOutput
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from markermap.module._layers import activation, hidden_layer
from markermap.module._selectors import Selector


class _Keys(NamedTuple):
    X: str = REGISTRY_KEYS.X_KEY
    LABELS: str = REGISTRY_KEYS.LABELS_KEY
    BATCH: str = REGISTRY_KEYS.BATCH_KEY
    WEIGHTS: str = "weights"
    COMPONENTS: str = "components"  # in the paper's recipe, every gene is one
    PARENTS: str = "parents"
    CONTINUOUS: str = "continuous"


KEYS = _Keys()

# Components have a total variance of one; this puts their squared error on the scale of a cross-entropy.
_COMPONENT_PRECISION = 4
_TARGET_PRECISION = 2
_KL_WEIGHT, _PAPER_KL_WEIGHT = 1e-3, 0.1


class MarkerVAE(BaseModuleClass):
    """Encode standardised genes to a latent space; classify from its mean and decode from a draw.

    Parameters
    ----------
    n_input
        Number of input genes.
    n_labels
        Number of classes; 0 for no classifier.
    n_components
        Number of principal components to reconstruct (genes, in the paper's recipe); 0 for no decoder.
    n_batch
        Width of the batch covariates that the decoder reads.
    n_hidden
        Width of the hidden layers.
    n_latent
        Size of the latent space.
    alpha
        Weight of reconstruction against classification. At 1 a classifier learns without shaping the encoder.
    n_continuous
        Number of continuous values to estimate, beside the classes or without them.
    parent_of
        Each class's parent, if the loss is to count mistaken parents too.
    selector
        Chooses among the inputs. Without one, the inputs are the panel.
    input_noise
        Deviation of the Gaussian noise added to each input while training.
    prefix_share
        Share of training cells that see only the first few inputs, so that the network can score every prefix.
    paper
        Use the paper's deeper, batch-normalised layers and its Gaussian likelihood with learned variances.
    """

    input_noise: Tensor | None
    parent_of: Tensor | None

    def __init__(
        self,
        n_input: int,
        *,
        n_labels: int,
        n_components: int,
        n_batch: int,
        n_hidden: int,
        n_latent: int,
        alpha: float,
        n_continuous: int = 0,
        parent_of: Tensor | None = None,
        selector: Selector | None = None,
        input_noise: Tensor | None = None,
        prefix_share: float = 0,
        paper: bool = False,
    ) -> None:
        super().__init__()
        self.alpha, self.prefix_share, self.selector = alpha, prefix_share, selector
        self.register_buffer("input_noise", input_noise, persistent=False)
        self.register_buffer("parent_of", parent_of, persistent=False)
        self.projection = nn.Linear(n_input if selector is None else selector.n_output, n_hidden)
        self.encoder = nn.Sequential(activation(n_hidden, paper=paper))
        if paper:
            self.encoder.append(hidden_layer(n_hidden, n_hidden, paper=True))
        self.latent_mean = nn.Linear(n_hidden, n_latent)

        self.classifier = nn.Sequential() if n_labels else None
        if self.classifier is not None:
            if paper:
                self.classifier.append(hidden_layer(n_latent, n_hidden, paper=True))
            self.classifier.append(nn.Linear(n_hidden if paper else n_latent, n_labels))

        self.regressor = nn.Linear(n_latent, n_continuous) if n_continuous else None

        self.decodes = n_components > 0
        if self.decodes:
            self.latent_log_variance = nn.Linear(n_hidden, n_latent)
            nn.init.constant_(self.latent_log_variance.bias, 0 if paper else -4)
            self.decoder = hidden_layer(n_latent + n_batch, n_hidden, paper=paper)
            self.output = nn.Linear(n_hidden, n_components)
            self.output_log_variance = nn.Parameter(torch.zeros(n_components)) if paper else None

    def _get_inference_input(self, tensors: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        return {"x": tensors[KEYS.X]}

    def _get_generative_input(
        self, tensors: dict[str, Tensor], inference_outputs: dict[str, Tensor], **kwargs: Any
    ) -> dict[str, Tensor | None]:
        return {"z": inference_outputs["z"], "batch": tensors.get(KEYS.BATCH)}

    def inference(self, x: Tensor) -> dict[str, Tensor]:
        """Select genes, encode them and classify."""
        if self.training and self.input_noise is not None:
            x = torch.addcmul(x, torch.randn_like(x), self.input_noise)
        if self.training and self.prefix_share:
            x = x * self._prefix_mask(x)
        return self.encode(self.projection(x if self.selector is None else self.selector(x)))

    def encode(self, projected: Tensor) -> dict[str, Tensor]:
        """Finish `inference` from the first linear layer's output, in which one gene can be changed cheaply."""
        hidden = self.encoder(projected)
        mean = self.latent_mean(hidden)
        outputs = {"hidden": hidden, "qz_mean": mean, "z": mean}
        if self.classifier is not None:
            outputs["logits"] = self.classifier(mean.detach() if self.alpha == 1 else mean)
        if self.regressor is not None:
            outputs["continuous"] = self.regressor(mean.detach() if self.alpha == 1 else mean)
        if self.decodes:
            outputs["qz_log_variance"] = self.latent_log_variance(hidden).clamp(max=10)
            if self.training:
                outputs["z"] = torch.addcmul(mean, torch.randn_like(mean), (outputs["qz_log_variance"] / 2).exp())
        return outputs

    def generative(self, z: Tensor, batch: Tensor | None = None) -> dict[str, Tensor]:
        """Decode the components' mean."""
        if not self.decodes:
            return {}
        hidden = self.decoder(z if batch is None else torch.cat([z, batch], dim=1))
        return {"hidden": hidden, "mean": self.output(hidden)}

    def loss(
        self, tensors: dict[str, Tensor], inference_outputs: dict[str, Tensor], generative_outputs: dict[str, Tensor]
    ) -> LossOutput:
        """Return `alpha` × (reconstruction + weighted KL) + (1 − `alpha`) × (cross-entropy + targets' error)."""
        terms, parts = [], {}
        if self.classifier is not None:
            each = cross_entropy(inference_outputs["logits"], tensors[KEYS.LABELS], ignore_index=-1, reduction="none")
            each = each * tensors[KEYS.WEIGHTS]
            if self.parent_of is not None:
                each = each + _parent_loss(inference_outputs["logits"], tensors[KEYS.PARENTS], self.parent_of)
            parts["classification_loss"] = each.mean()
            terms.append(((1 - self.alpha) or 1) * parts["classification_loss"])
        if self.regressor is not None:
            values = tensors[KEYS.CONTINUOUS]
            known = ~values.isnan()
            squares = ((inference_outputs["continuous"] - values.nan_to_num()) * known).square()
            parts["target_loss"] = (squares.sum(dim=0) / known.sum(dim=0).clamp_min(1)).mean()
            terms.append(((1 - self.alpha) or 1) * _TARGET_PRECISION * parts["target_loss"])
        if self.decodes:
            errors = (generative_outputs["mean"] - tensors[KEYS.COMPONENTS]).square().mean(dim=0)
            if self.output_log_variance is None:
                reconstruction, kl_weight = _COMPONENT_PRECISION * errors.sum(), _KL_WEIGHT
            else:
                reconstruction = (errors * (-self.output_log_variance).exp() + self.output_log_variance).sum() / 2
                kl_weight = _PAPER_KL_WEIGHT
            mean, log_variance = inference_outputs["qz_mean"], inference_outputs["qz_log_variance"]
            kl = (mean.square() + log_variance.exp() - log_variance - 1).sum() / (2 * len(mean))
            parts |= {"reconstruction_loss": reconstruction, "kl_local": kl}
            terms.append(self.alpha * (reconstruction + kl_weight * kl))
        return LossOutput(loss=sum(terms[1:], terms[0]), n_obs_minibatch=len(tensors[KEYS.X]), extra_metrics=parts)

    def _prefix_mask(self, x: Tensor) -> Tensor:
        """Keep a log-uniform number of leading inputs in a share of the cells, and all of them in the rest."""
        length = (x.shape[1] + 1) ** (torch.rand_like(x[:, :1]) / self.prefix_share).clamp_(max=1)
        return torch.arange(1, x.shape[1] + 1, device=x.device) <= length


def _parent_loss(logits: Tensor, parents: Tensor, parent_of: Tensor) -> Tensor:
    """Return each cell's cross-entropy for its parent, whose probability is the sum of its classes'; 0 without one."""
    outside = (parent_of != parents[:, None]) & (parents[:, None] >= 0)
    return logits.logsumexp(dim=1) - logits.masked_fill(outside, -torch.inf).logsumexp(dim=1)
