"""Real against reconstructed expression."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from markermap import metrics
from markermap._messages import warn
from markermap.data import SCALES, Block, Data, Scaler, summarize_values
from markermap.pl._canvas import Canvas, Limit, dot
from markermap.pl._cells import SIZE, check_varies, draw_cells, fit_pca, sample_note
from markermap.pl._source import Source, log1p
from markermap.pl._style import BLUE, GREY, ORANGE, em, small


def gene_variances(
    adata: Data,
    *,
    layer: str | None = None,
    key: str = "markermap",
    modality: str | None = None,
    max_cells: int = 5000,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each gene's variance in the reconstruction against its real variance, of `log1p` for counts.

    Genes below the diagonal lost variance, as most do unless they were reconstructed with `sample=True`. The
    panel's own genes keep their measured values, so they are marked and left out of the Spearman correlation.
    Genes that are constant in either matrix have no place on the logarithmic axes, and are counted in the legend.

    Parameters
    ----------
    adata
        Data with `layers[f"{key}_reconstruction"]`, from :meth:`markermap.model.MarkerMap.reconstruct`. It is not
        changed.
    layer, key, modality
        As in :func:`dotplot`. `layer` holds the real values.
    max_cells
        Use a random sample of this many cells if there are more, or of fewer if they have very many genes.
    ax, show
        As in :func:`dotplot`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> model.reconstruct(sample=True)
    >>> mm.pl.gene_variances(adata)
    """
    source = Source(adata, key, modality, layer=layer)
    rows, real, rebuilt, is_logged = _read_pair(source, max_cells)
    variances = np.column_stack([Scaler.fit(real).sd, Scaler.fit(rebuilt).sd]) ** 2
    drawn = variances.min(axis=1) > 0
    if not drawn.any():
        raise ValueError("No gene varies in both the real and the reconstructed values. Check `layer`.")
    on_panel = source.var.get(f"{key}_selected", np.zeros(len(variances)))
    measured = np.asarray(source.var.get(f"{key}_measured", on_panel), dtype=bool)
    title = sample_note(source, rows)
    if (~measured).any() and np.isfinite(rho := metrics.variance_spearman(real[:, ~measured], rebuilt[:, ~measured])):
        title = f"Spearman ρ = {rho:.2f}, {title}"

    canvas = Canvas(ax, show, SIZE)
    ax, handles, names = canvas.ax, [], []
    for name, genes, color in (("Reconstructed", drawn & ~measured, BLUE), ("Measured", drawn & measured, ORANGE)):
        if n_genes := int(genes.sum()):
            area, alpha = np.clip(60 / n_genes, 0.03, 0.16) * em() ** 2, np.clip(1000 / n_genes, 0.3, 0.9)
            ax.scatter(
                variances[genes, 0], variances[genes, 1], area, color=color, alpha=alpha, linewidths=0, rasterized=True
            )
            handles.append(dot(color))
            names.append(f"{name} ({n_genes:,})")
    if not drawn.all():
        handles.append(Line2D([], [], linestyle=""))
        names.append(f"Constant, not drawn ({(~drawn).sum():,})")
    low, high = variances[drawn].min(axis=0) / 2, variances[drawn].max() * 2
    ax.plot([low[0], high], [low[0], high], color=GREY, linestyle="--", linewidth=0.8, zorder=0.9)
    ax.set(xscale="log", yscale="log", xlim=(low[0], high), ylim=(low.min(), high), title=title)
    unit = " of log1p(counts)" * is_logged
    ax.set(xlabel=f"Real variance{unit}", ylabel=f"Reconstructed variance{unit}")
    ax.tick_params(which="minor", labelsize=small())
    canvas.legend(handles, names, "Genes")
    return canvas.finish(ax)


def reconstruction_pca(
    adata: Data,
    *,
    labels_key: str | None = None,
    layer: str | None = None,
    key: str = "markermap",
    modality: str | None = None,
    max_cells: int = 5000,
    n_types: Limit = "auto",
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Plot real and reconstructed cells on the real cells' first two principal components, of `log1p` for counts.

    Parameters
    ----------
    adata
        As in :func:`gene_variances`.
    labels_key, layer, key, modality
        As in :func:`dotplot`. Labels are optional.
    max_cells
        As in :func:`gene_variances`.
    n_types, ax, show
        As in :func:`embedding`.

    Returns
    -------
    The axes of the real and of the reconstructed cells, which have the same limits, unless the figure is shown.

    Examples
    --------
    >>> model.reconstruct()
    >>> mm.pl.reconstruction_pca(adata)
    """
    source = Source(adata, key, modality, labels_key, layer)
    rows, real, rebuilt, _ = _read_pair(source, max_cells)
    check_varies(real, "the data")
    pca = fit_pca(real, 2)
    views = {f"Real, {sample_note(source, rows)}": pca.transform(real), "Reconstructed": pca.transform(rebuilt)}

    canvas = draw_cells(source, rows, views, n_types, ax, show)
    names = [
        f"PC{number} ({share:.1%} of real variance)" for number, share in enumerate(pca.explained_variance_ratio_, 1)
    ]
    limits = Bbox.union([each.viewLim for each in canvas.axes])
    for each in canvas.axes:
        each.set(xlabel=names[0], xlim=limits.intervalx, ylim=limits.intervaly)
    canvas.axes[0].set_ylabel(names[1])
    return canvas.finish(canvas.axes)


def _read_pair(source: Source, max_cells: int) -> tuple[np.ndarray, Block, Block, bool]:
    """Return the sampled rows, their real and reconstructed values, and whether those are logarithms of counts."""
    name = f"{source.key}_reconstruction"
    if name not in source.adata.layers:
        raise ValueError(f"There is no layer {name!r}. Call `model.reconstruct()` first, or pass its `key`.")
    rows, (real, rebuilt) = source.sample([source.matrix, source.adata.layers[name]], max_cells, keep_rare=False)
    scale = summarize_values(real).scale
    if source.record.get("scale", scale) != scale:
        warn(
            f"The model reconstructs {SCALES[source.record['scale']]}, but the real values look like {SCALES[scale]}. "
            "If they were transformed since, pass the original ones as `layer`."
        )
    return (rows, log1p(real), log1p(rebuilt), True) if scale == "counts" else (rows, real, rebuilt, False)
