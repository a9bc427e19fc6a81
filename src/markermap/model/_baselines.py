"""The paper's two sampling baselines."""

from markermap.model._markermap import MarkerMap
from markermap.module import ConcreteSelector, GlobalSelector


class ConcreteVAE(MarkerMap):
    """The paper's Concrete VAE: `n_markers` free Gumbel-softmax mixtures of the genes choose the panel.

    Arguments and methods are those of :class:`MarkerMap`, except that `recipe` defaults to `"paper"`.
    Where two mixtures settle on one gene, the later one takes its next best.
    """

    _selector_cls = ConcreteSelector
    _default_recipe = "paper"
    _method = "concrete_vae"


class GlobalGate(MarkerMap):
    """The paper's Global Gate: one free vector of logits chooses the panel, with no logit network or running mean.

    Arguments and methods are those of :class:`MarkerMap`, except that `recipe` defaults to `"paper"`.
    """

    _selector_cls = GlobalSelector
    _default_recipe = "paper"
    _method = "global_gate"
