"""Flag gene families by their human and mouse symbols."""

import re
from collections.abc import Iterable

import numpy as np

from markermap._messages import listing
from markermap.data import Data, gene_list
from markermap.pp._access import read_symbols, writable, write_flags

_PSEUDOGENE = r"(P\d+|-PS\d*)?"
# Each pattern must match a whole symbol, in any letter case: prefixes are what catch look-alikes.
_FAMILIES = {
    "mito": r"MT-(ND[1-6]|ND4L|CO[1-3]|ATP[68]|CYT?B|RNR[12]|T[A-Z][12]?)",
    "ribo": rf"(RP[LS]\d+(A|AL|L|X|Y)?\d?|RPLP[0-2]|RPSA|FAU|UBA52){_PSEUDOGENE}",
    "hb": rf"(HB(A[12]?|B|D|E1|G[12]|M|Q1[AB]?|Z)|HBA-(A[12]|X)|HBB-(B[12ST]|BH\d|Y)){_PSEUDOGENE}",
    "heat_shock": rf"HSP(A\d+[ABL]?|B\d+|[DEH]1|90A[AB]\d|90B\d){_PSEUDOGENE}",
    "mhc": r"HLA-([A-Z]|D[MOPQR][AB]?\d?)|H2-([DKL]\d?|BL|(A|E|O|P|DM)[AB]\d?|[MQT]\d+(\.\d)?)(-PS\d*)?",
    "vdj": r"(IG[HKL][VJ]|IGHD|TR[ABDG][VJ]|TR[BD]D|TCRG-[VJ])\d.*|IG[HKL]V[IVX]+-.+|TR[BG]V[AB]|TRGJP\d?",
    "sex": (
        r"XIST|TSIX|SRY|UTY|ZFY[12]?|KDM5D|RPS4Y[12]|TTTY\d+[A-Z]?"
        r"|(AMEL|DDX3|EIF1A|EIF2S3|NLGN4|PCDH11|PRK|TBL1|TMSB4|TXLNG|UBA1|USP9)Y"
    ),
    "predicted": (
        r"GM\d+|LOC\d+|ENS[A-Z]*G\d+|X?[A-Z\d]\d{6}[A-Z]\d\dRIK\d?"
        r"|[A-Z]{2}\d{6}|[A-Z]\d{5}"  # GenBank accessions, then genomic clones
        r"|(RP\d+|CT[A-D]|(CH|CITF|CMP)\d+|BP|GS1|KB|LA16C|LL\w\wNC\d+|WI2|XX([BCFY][A-Z]{2})?)-\w+\.\d+"
    ),
}


def flag_gene_families(
    data: Data,
    families: str | Iterable[str] | None = None,
    *,
    gene_symbols: str | None = None,
    modality: str | None = None,
    key_added: str = "flagged",
    copy: bool = False,
) -> Data | None:
    """Flag human and mouse gene families that are often kept off a panel.

    Whole symbols are matched, in any letter case, so look-alikes such as `MTOR`, `RPS6KA1` and `HBEGF` stay unflagged.

    ==============  ==============================================================================
    `"mito"`        Genes of the mitochondrial genome
    `"ribo"`        Proteins of the cytosolic ribosome
    `"hb"`          Haemoglobin chains
    `"heat_shock"`  Heat shock proteins named `HSP`
    `"mhc"`         `HLA` and `H2` histocompatibility genes
    `"vdj"`         V, D and J segments of immunoglobulins and T cell receptors, not constant ones
    `"sex"`         `XIST`, `TSIX` and the commonly detected genes of the Y chromosome
    `"predicted"`   Genes named only by a number, an accession or a clone
    ==============  ==============================================================================

    Parameters
    ----------
    data
        Annotated data. Only its gene names are read.
    families
        The families that make up `var[key_added]`; all by default. Leave out those that mark your cells, such as
        `"hb"` for red blood cells and `"mhc"` for antigen-presenting cells.
    gene_symbols
        Column of `var` that holds the symbols, if `var_names` does not.
    modality
        Modality of a MuData to read and write.
    key_added
        Name of the column for the union, and prefix of the others.
    copy
        Whether to change and return a copy.

    Returns
    -------
    The copy if `copy=True`, otherwise `None`. Writes the boolean columns `var[f"{key_added}_{family}"]` for all eight
    families, and `var[key_added]`, the union of `families`, whose name a model takes as `exclude`.

    Examples
    --------
    >>> mm.pp.flag_gene_families(adata, ["mito", "ribo", "predicted"])  # doctest: +SKIP
    >>> model = mm.model.MarkerMap(adata, exclude="flagged")  # doctest: +SKIP
    """
    chosen = gene_list(_FAMILIES if families is None else families)
    if not chosen or not set(chosen) <= set(_FAMILIES):
        raise ValueError(f"`families` must name one or more of {listing(_FAMILIES)}; got {listing(chosen) or 'none'}.")
    data, adata = writable(data, modality, copy)
    symbols = read_symbols(adata, gene_symbols)
    members = {family: _match(pattern, symbols) for family, pattern in _FAMILIES.items()}
    write_flags(adata, key_added, np.any([members[family] for family in chosen], axis=0), members)
    return data if copy else None


def _match(pattern: str, symbols: Iterable[str]) -> np.ndarray:
    # R turns a name's hyphens into dots or underscores, and both R and anndata number repeated names.
    any_separator = re.sub(r"-(?![^\[]*\])", "[-._]", pattern)
    whole = re.compile(rf"({any_separator})([-.]\d+)*", re.IGNORECASE)
    return np.array([whole.fullmatch(symbol) is not None for symbol in symbols], dtype=bool)
