"""`markermap demo`."""

import click

from markermap.cli._console import say
from markermap.cli._options import Command, Options, destination, flag, section
from markermap.cli._outputs import Outputs
from markermap.cli._select import select_command
from markermap.cli._status import stage

# Names that nobody else's files are likely to have, since each run replaces them.
_FIGURE, _REPORT = "markermap_demo.png", "markermap_demo.html"
_ARGUMENTS = [".", "--out", ".", "--labels", "bulk_labels", "-k", "20"]


@click.command("demo", cls=Command, short_help="Choose a panel for blood cells that come with scanpy.")
@section("Output", flag("--out", type=destination, default="markermap_demo", metavar="DIR", help="Where to write."))
def demo_command(options: Options) -> None:
    """Choose 20 genes for 700 blood cells from 10x Genomics that come with scanpy, and score them on held-out cells.

    Writes a figure and a report, which replace those of an earlier demo. Nothing is downloaded.
    """
    outputs = Outputs(options.out, [_FIGURE, _REPORT], [], force=True)
    settings = Options(**select_command.make_context("select", list(_ARGUMENTS)).params)
    say("Loading 700 blood cells (scanpy's pbmc68k_reduced, from 10x Genomics).")

    import scanpy as sc

    from markermap import pl
    from markermap.cli._design import choose_and_score
    from markermap.cli._report import write_selection
    from markermap.cli._summaries import describe_design
    from markermap.cli._wishes import PanelArguments
    from markermap.report.pages import draw

    adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    design = choose_and_score(adata, PanelArguments(settings.n_markers), settings)
    with stage("Writing the report"), outputs.staged() as draft:
        draw(pl.dotplot, adata).savefig(draft / _FIGURE, dpi=150)
        write_selection(
            draft / _REPORT, "pbmc68k_reduced (10x Genomics, through scanpy)", adata, design, settings, select_command
        )
    click.echo(describe_design(design))
    click.echo(outputs.summary())
