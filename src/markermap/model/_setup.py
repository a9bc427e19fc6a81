"""Registering a reference with scvi-tools."""

from collections.abc import Iterable
from typing import Any

from anndata import AnnData
from mudata import MuData
from scvi import REGISTRY_KEYS
from scvi.data import AnnDataManager, AnnDataManagerValidationCheck

from markermap._messages import listing, option
from markermap.data import Data, get_modality
from markermap.model._annotation import CELL_SLOTS
from markermap.model._base import PanelModel
from markermap.model._fields import PARENT_KEY, CodesField, ExpressionField, TargetsField, TreeField

_COLUMN_ARGUMENTS = ("labels_key", "batch_key", "parent_key", "target_keys")


class SetupMixin(PanelModel):
    """Tell the model where a reference keeps its matrix, labels, batches and targets."""

    @classmethod
    def setup_anndata(
        cls,
        adata: AnnData,
        layer: str | None = None,
        labels_key: str | None = None,
        batch_key: str | None = None,
        unlabeled_category: Any = None,
        *,
        parent_key: str | None = None,
        target_keys: str | Iterable[str] | None = None,
        **kwargs: Any,
    ) -> None:
        """Register a reference. Its matrix may be dense or sparse, in memory, backed, Zarr or Dask.

        Writes `obs["_scvi_labels"]`, `obs["_scvi_batch"]`, `obs["_scvi_parent"]` and `obsm["_scvi_targets"]` for the
        columns given, and scvi-tools' two ids in `uns`.

        Parameters
        ----------
        adata
            The reference, with all its genes. Raw counts are best: they are what an assay will measure.
        layer
            The layer to use instead of `X`.
        labels_key
            The `obs` column of cell types. Cells without one still train the reconstruction.
        batch_key
            The `obs` column of batches. Genes that differ between them lose out, and the decoder is told the batch.
        unlabeled_category
            A label that means "unknown".
        parent_key
            The `obs` column of coarser types, one above each label. Mistaking parents costs more than mistaking
            siblings. A cell with a parent and no label still counts, and a parent without any labels becomes one.
        target_keys
            Numeric `obs` columns to estimate from the panel, such as a pseudotime. Values may be missing.
        **kwargs
            Passed to :meth:`scvi.data.AnnDataManager.register_fields`.
        """
        target_keys = _target_names(target_keys)
        setup_args = cls._get_setup_method_args(**locals())
        if not isinstance(adata, AnnData):
            raise TypeError(f"Expected an AnnData, got {type(adata).__name__}. For a MuData, use `setup_mudata`.")
        cls._register(adata, setup_args, None, {}, kwargs)

    @classmethod
    def setup_mudata(
        cls,
        mdata: MuData,
        layer: str | None = None,
        labels_key: str | None = None,
        batch_key: str | None = None,
        unlabeled_category: Any = None,
        modalities: dict[str, str | None] | None = None,
        *,
        parent_key: str | None = None,
        target_keys: str | Iterable[str] | None = None,
        **kwargs: Any,
    ) -> None:
        """Register one modality of a MuData to select from. Results are written into that modality.

        Writes the slots that :meth:`setup_anndata` names there, and scvi-tools' two ids in `mdata.uns`.

        Parameters
        ----------
        mdata
            The reference. Its modalities need not have the same cells.
        layer, labels_key, batch_key, unlabeled_category, parent_key, target_keys
            As in :meth:`setup_anndata`.
        modalities
            Where each argument is found, such as `{"layer": "prot", "labels_key": "rna"}`; `"layer"` names the
            modality to select from. A column without an entry is looked for there, then at the top level.
        **kwargs
            Passed to :meth:`scvi.data.AnnDataManager.register_fields`.
        """
        target_keys = _target_names(target_keys)
        setup_args = cls._get_setup_method_args(**locals())
        if not isinstance(mdata, MuData):
            raise TypeError(f"Expected a MuData, got {type(mdata).__name__}. For an AnnData, use `setup_anndata`.")
        where = dict(modalities or {})
        if unknown := where.keys() - {"layer", *_COLUMN_ARGUMENTS}:
            raise ValueError(f"`modalities` takes {listing(['layer', *_COLUMN_ARGUMENTS])}, not {listing(unknown)}.")
        modality = where.get("layer") or (next(iter(mdata.mod)) if len(mdata.mod) == 1 else None)
        if modality is None:
            raise ValueError(
                f"Say which modality to select from with `modalities={{'layer': ...}}`: one of {listing(mdata.mod)}."
            )
        elsewhere = {
            name: other
            for name, other in where.items()
            if other and other != modality and setup_args["setup_args"][name]
        }
        for other in elsewhere.values():
            get_modality(mdata, other)
        cls._register(mdata, setup_args, modality, elsewhere, kwargs)

    @classmethod
    def _register(
        cls,
        data: Data,
        setup_args: dict[str, Any],
        modality: str | None,
        elsewhere: dict[str, str],
        kwargs: dict[str, Any],
    ) -> None:
        if data.is_view or get_modality(data, modality).is_view:
            raise ValueError("This is a view of other data, and cannot hold results. Call `.copy()` on it first.")
        given = setup_args["setup_args"]

        def column(argument: str, key: Any) -> Any:
            return f"{elsewhere[argument]}:{key}" if key is not None and argument in elsewhere else key

        labels, batches, parents = (column(name, given[name]) for name in ("labels_key", "batch_key", "parent_key"))
        unlabeled = given["unlabeled_category"]
        fields: list[Any] = [ExpressionField(given["layer"], modality)]
        if parents is None:
            fields.append(CodesField(REGISTRY_KEYS.LABELS_KEY, labels, modality, unlabeled))
        elif labels is None:
            raise ValueError(
                f"{option('parent_key')} needs a {option('labels_key')} below it. For one level of types, use that "
                "alone."
            )
        else:
            fields += [
                TreeField(key, labels, parents, modality, unlabeled) for key in (REGISTRY_KEYS.LABELS_KEY, PARENT_KEY)
            ]
        fields.append(CodesField(REGISTRY_KEYS.BATCH_KEY, batches, modality))
        if given["target_keys"]:
            fields.append(TargetsField({key: column("target_keys", key) for key in given["target_keys"]}, modality))
        checks = AnnDataManagerValidationCheck(check_if_view=False, check_fully_paired_mudata=False)
        manager = AnnDataManager(fields, setup_args, checks)
        manager.register_fields(data, **kwargs)
        cls.register_manager(manager)


def _target_names(keys: str | Iterable[str] | None) -> list[str] | None:
    names = [] if keys is None else [keys] if isinstance(keys, str) else list(dict.fromkeys(map(str, keys)))
    if unfit := [name for name in names if name in CELL_SLOTS or "/" in name]:
        raise ValueError(
            "`annotate` names a column after each target, so one cannot have a slash or be called "
            f"{listing(CELL_SLOTS)}. Rename {listing(unfit)}."
        )
    return names or None
