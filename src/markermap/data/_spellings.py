"""Say which genes are absent, and which of them the data has under another spelling."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from markermap.data._features import PARALOGUE_PROBE

_GREEK = str.maketrans("αβγδεζκ", "abgdezk")
# Cell Ranger's prefix for a genome, and the suffixes that set repeated names apart.
_AFFIXES = re.compile(r"^(hg\d+|mm\d+|grc[hm]\d+)_+|_ens[a-z]*g\d+$")
# The families that were renamed because spreadsheets took them for dates.
_RENAMED = {"septin": "sept", "marchf": "march", "mtarc": "marc"}


def other_spellings(absent: Iterable[str], known: Iterable[str]) -> dict[str, list[str]]:
    """Return the known names that spell each absent one otherwise. Look-alikes such as ESR1 and EWSR1 do not count."""
    by_letters = defaultdict(list)
    for name in dict.fromkeys(map(str, known)):
        by_letters[_letters(name)].append(name)
    return {name: by_letters[_letters(name)] for name in absent if _letters(name) in by_letters}


def describe_absent(absent: list[str], known: Iterable[str], most: int = 5) -> str:
    """List a few absent names, first those of which there is more to say, and count the rest."""
    known = [str(name) for name in known]
    uses = Counter(known)
    probes = {gene: name for name in known if "/" in name for gene in _paralogues(name)}
    notes = {name: "one probe for several paralogues" for name in absent if PARALOGUE_PROBE.fullmatch(name)}
    for name in absent:
        if name.casefold() in probes:
            notes[name] = f"counted only with its paralogues, as {probes[name.casefold()]}"
    for name, spellings in other_spellings(absent, known).items():
        if spellings != [name]:
            notes[name] = f"perhaps {' or '.join(spellings[:2])}"
        elif uses[name] > 1:
            notes[name] = "several genes have this name"
    shown = sorted(absent, key=lambda name: name not in notes)[:most]
    entries = ", ".join(f"{name!r} ({notes[name]})" if name in notes else repr(name) for name in shown)
    return entries + (f" and {len(absent) - most:,} more" if len(absent) > most else "")


def _letters(name: str) -> str:
    name = _AFFIXES.sub("", name.strip().casefold().translate(_GREEK))
    name = re.sub(rf"^({'|'.join(_RENAMED)})(?=\d+$)", lambda match: _RENAMED[match[0]], name)
    # A mark between digits tells KRTAP1-1 from KRTAP11, and the one in MT-TP tells it from MTTP.
    name = re.sub(r"(?<=\d)[\W_](?=\d)|(?<=^mt)[\W_](?=t.\d?$)", "\0", name)
    return re.sub(r"[^\w\0]|_", "", name)


def _paralogues(probe: str) -> list[str]:
    """Return the genes that a probe's name stands for, folded: HBA1/2 gives hba1 and hba2, CCL3/L1 ccl3 and ccl3l1."""
    if not PARALOGUE_PROBE.fullmatch(probe):
        return []
    first, *endings = probe.casefold().split("/")
    genes = [first]
    for ending in endings:
        shape = re.sub(r"\d+", r"\\d+", re.sub("[a-z]", "[a-z]", ending))
        genes.append((first if re.match(r"l\d", ending) else re.sub(f"{shape}$", "", first)) + ending)
    return genes
