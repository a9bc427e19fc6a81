"""`markermap impute`."""

from pathlib import Path

import click

from markermap.cli import _options as shared
from markermap.cli._options import Command, GeneList, Number, Options, existing, find_model, flag, section
from markermap.cli._outputs import Outputs
from markermap.cli._status import stage

_SUFFIXES = (".h5ad", ".zarr", ".csv", ".csv.gz")


def _model_file(value: str) -> Path:
    if (file := find_model(existing(value))) is None:
        raise click.BadParameter(
            f"{value!r} holds no model.pt. Give the folder that `markermap select` wrote, then the query."
        )
    return file


@click.command("impute", cls=Command, short_help="Label measured cells and estimate their other genes.")
@click.argument("model", type=_model_file)
@click.argument("query", type=existing)
@section(
    "Output",
    flag(
        "--out",
        type=shared.destination,
        required=True,
        metavar="FILE",
        help="An .h5ad file; or a .zarr store, .csv or .csv.gz file, which need not fit in memory.",
    ),
    shared.FORCE,
)
@section(
    "The estimates",
    shared.RESCALE,
    flag(
        "--section-key",
        metavar="COLUMN",
        help="The column that tells apart the slides or runs in QUERY, so that each is corrected on its own.",
    ),
    flag("--keep-measured", is_flag=True, help="Keep every gene that QUERY measured, and not only the panel's."),
    flag(
        "--interval",
        type=Number(0, 1, min_open=True, max_open=True),
        metavar="X",
        help="Add lower and upper bounds that hold this share of the true values, such as 0.9.",
    ),
    *shared.gene_list_options(
        "genes", "The genes to estimate: a list, or names with commas. By default all of the reference's."
    ),
    flag("--labels-only", is_flag=True, help="Label the cells and estimate no genes."),
    shared.ACCELERATOR,
)
@shared.data_options(shared.SECTION_SCALE)
def impute_command(options: Options) -> None:
    """Label the cells of QUERY, in which the panel was measured, and estimate the reference's other genes.

    MODEL is the folder that `markermap select` wrote, or a saved model. A model file can run code when it is opened,
    so use only those that you trust.

    Example: markermap impute panel xenium_output --out section.h5ad
    """
    shared.check_data_options(options)
    if not options.out.name.lower().endswith(_SUFFIXES):
        raise click.UsageError(f"--out must end in {', '.join(_SUFFIXES[:-1])} or {_SUFFIXES[-1]}.")
    if options.labels_only and (options.genes or options.interval or options.keep_measured):
        raise click.UsageError("--labels-only estimates no genes. Leave out --genes, --interval and --keep-measured.")
    outputs = Outputs(options.out.parent, [options.out.name], shared.input_paths(options), options.force)

    with stage("Reading the data"):
        from markermap.cli._inputs import check_header, read_gene_list, read_query

        check_header(options.query, [options.section_key], options.layer)
        genes = read_gene_list(GeneList.of(options, "genes"), options.encoding) or None
        query = read_query(options.query, options)
    with stage("Loading PyTorch"):
        from markermap.cli._estimates import write_estimates

    with stage("Working through the cells"), outputs.staged() as draft:
        summary = write_estimates(query, genes, draft / options.out.name, options)
    click.echo(f"{summary}\nWrote {click.format_filename(options.out)}")
