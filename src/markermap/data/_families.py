"""Gene families, by their human and mouse symbols."""

import re
from collections.abc import Iterable

import numpy as np

_PSEUDOGENE = r"(P\d+|-PS\d*)?"
# Each pattern must match a whole symbol, in any letter case: prefixes are what catch look-alikes.
FAMILIES = {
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
    "housekeeping": (
        r"ACTB|ACTG1|TUBA1B|TUBB|TUBB4B|TUBB5|CFL1|PFN1|MYL6|TMSB4X|TMSB10"  # cytoskeleton
        r"|GAPDH|PGK1|ALDOA|ENO1|TPI1|PKM|LDHA|SDHA|HPRT1?|HMBS|GUSB|OAZ1"  # metabolism
        r"|EEF1A1|EEF1B2|EEF1D|EEF1G|EEF2|EIF1|EIF4A1|PABPC1|NACA|BTF3|RACK1|GNB2L1|TPT1"  # translation
        r"|TBP|POLR2A|H3F3[AB]|H3-3[AB]|PTMA|NPM1|HNRNPA1|HNRNPA2B1|DDX5"  # nucleus
        r"|UBB|UBC|PPI[AB]|B2M|YWHAZ|CALM[1-3]|SERF2"
    ),
    "nuclear_lncrna": r"MALAT1|NEAT1|MEG[38]|MIAT|KCNQ1OT1|RIAN|MIRG|SNHG1[14]|FTX|JPX|FIRRE|TUG1",
}


def match_family(family: str, symbols: Iterable[str]) -> np.ndarray:
    """Return a mask of the symbols that belong to one of `FAMILIES`."""
    # R turns a name's hyphens into dots or underscores, and both R and anndata number repeated names.
    any_separator = re.sub(r"-(?![^\[]*\])", "[-._]", FAMILIES[family])
    whole = re.compile(rf"({any_separator})([-.]\d+)*", re.IGNORECASE)
    return np.array([whole.fullmatch(symbol) is not None for symbol in symbols], dtype=bool)
