"""Where the published data sets come from."""

from functools import partial

from markermap.datasets._cache import RemoteFile

_scgenefit = partial(
    RemoteFile,
    "scgenefit",
    "https://raw.githubusercontent.com/solevillar/scGeneFit-python/"
    "19c8a697519ea3e247916696b8fbec3e86c0a6e8/scGeneFit/data_files/",
)
_housekeeping = partial(
    RemoteFile, "housekeeping", "https://raw.githubusercontent.com/jeffreypullin/smash-fork/177fdd5/data/"
)
_gpsfish = partial(
    RemoteFile,
    "originals",
    "https://raw.githubusercontent.com/kharchenkolab/gpsFISH/0460c0b585e5b620777cad6a7d42dd229a05feb5/data/",
)
_mouse_brain = partial(RemoteFile, "mouse_brain", "https://cell2location.cog.sanger.ac.uk/tutorial/mouse_brain_snrna/")

ZEISEL = _scgenefit("zeisel_data.mat", "c938e0ac6436f382bdc7447f796c676dea76a11a0aa1b713ca5f61b67c4f74d8")
ZEISEL_LABELS = _scgenefit("zeisel_names.mat", "a7466623cf24864a64f402c893644c4950201984f8c55ee09de333820ca69f56")
ZEISEL_CORTEX = _gpsfish("sc_count.rda", "a61c6f3693a9c6d3814ac21faa2c9b413a10bffea194dbf492351ab22588e5f0")
ZEISEL_CORTEX_LABELS = _gpsfish("sc_cluster.rda", "0a99089c248e8e2961b224d51026199e58a507987ec8d922b40a5caaabc1a0bb")
OSMFISH = RemoteFile(
    "originals",
    "https://raw.githubusercontent.com/drieslab/spatial-datasets/"
    "12a495fe6b2394a703f570615b3470d3b3d2bec8/data/2018_osmFISH_SScortex/raw_data/",
    "osmFISH_SScortex_mouse_all_cells.loom",
    "6153b56b300280e0cbd2eb45377eea4a5e85606bed739c96eb02feee5f53bc63",
)
CITESEQ = _scgenefit("CITEseq.mat", "d299a0357ec765fe572e91b7bd102ed7e8278efef934c7fe30a0d6bf762163da")
CITESEQ_LABELS = _scgenefit("CITEseq_names.mat", "57f7552eeccb1eaa2497e52ffd99082dba19e7377a47bf58cf246e39328d6c08")
PAUL = RemoteFile(
    "paul15", "https://exampledata.scverse.org/scanpy/", "paul15.h5", mirrors=("https://falexwolf.de/data/",)
)
HOUSEKEEPING_MARROW = _housekeeping(
    "house_keeping_genes_Mouse_bone_marrow.txt", "a1d2ec4ffab919eae4efff8fda59d15d4d1246e44cc717cfe72a337277a58d7b"
)
HOUSEKEEPING_HSC = _housekeeping(
    "house_keeping_genes_Mouse_HSC.txt", "fe02d4f6eef1a81e97ab2cbc76b237dc792983aa2aa7be2f196164055881e383"
)
MOUSE_BRAIN = _mouse_brain("all_cells_20200625.h5ad")
MOUSE_BRAIN_LABELS = _mouse_brain("snRNA_annotation_astro_subtypes_refined59_20200823.csv")
