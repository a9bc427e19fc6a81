"""`markermap select`."""

from typing import Any

import click
from click.core import ParameterSource

from markermap.cli import _options as shared
from markermap.cli._options import MISSING_GENES, Command, ForType, Number, Options, existing, flag, section
from markermap.cli._outputs import Outputs
from markermap.cli._status import stage

FAMILIES = ("mito", "ribo", "hb", "heat_shock", "mhc", "vdj", "sex", "predicted", "housekeeping", "nuclear_lncrna")
_STABILITY = "stability.csv"
_FILES = ("panel.csv", "xenium.csv", "substitutes.csv", _STABILITY, MISSING_GENES, "model/model.pt", "report.html")
_SHARE: dict[str, Any] = {"type": Number(0, 1), "metavar": "X"}
_AMOUNT: dict[str, Any] = {"type": Number(0, min_open=True), "metavar": "X"}


def _families(ctx: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    choice = click.Choice(FAMILIES, case_sensitive=False)
    return tuple(choice.convert(name.strip(), parameter, ctx) for value in values for name in value.split(","))


@click.command("select", cls=Command, short_help="Choose a panel from a single-cell reference.")
@click.argument("data", type=existing)
@section(
    "Output",
    shared.OUT,
    flag(
        "--stability",
        is_flag=True,
        help="Choose the panel again from 20 resamples of the cells, and report how often each gene returns.",
    ),
    shared.FORCE,
)
@shared.label_options(required=False)
@section(
    "The panel",
    flag(
        "-k",
        "--n-markers",
        type=click.IntRange(1),
        default=50,
        metavar="N",
        help="The number of genes, counting those in --include.",
    ),
    flag(
        "--add", type=click.IntRange(1), metavar="N", help="Instead of -k: how many genes to add to the included ones."
    ),
    flag(
        "--alpha",
        **_SHARE,
        help="What the panel is for: 0 is only to tell the types apart and estimate any --target, 1 is only to "
        "estimate the other genes, and values between do both. By default 0.5, or 1 without --labels and --target.",
    ),
    flag(
        "--batch",
        "batch_key",
        metavar="COLUMN",
        help="The column of batches, such as donors. Genes that differ between them are less likely to be chosen.",
    ),
)
@section(
    "Cell types",
    flag(
        "--min-per-type",
        type=ForType(click.IntRange(0), alone=True),
        multiple=True,
        metavar="N|TYPE=N",
        help="At least N marker genes for every type, or with TYPE=N for that type. May be repeated.",
    ),
    flag(
        "--type-weight",
        "type_weights",
        type=ForType(Number(0)),
        multiple=True,
        metavar="TYPE=X",
        help="Make a type count X times as much as the others when genes are chosen. May be repeated.",
    ),
    flag(
        "--class-balance",
        **_SHARE,
        help="How much rare types count: with 0 every cell counts the same, and with 1 every type does. By "
        "default 0.25.",
    ),
)
@section(
    "Genes",
    *shared.gene_list_options(
        "include",
        "Genes that must be on the panel: a file that lists them, names with commas, or a section's folder or "
        "file, which stands for all the genes that it measured. May be repeated.",
    ),
    *shared.gene_list_options(
        "exclude",
        "Genes that must not be on the panel, given as for --include, or as the name of a true/false column in "
        "the data's table of genes (var).",
    ),
    *shared.gene_list_options(
        "candidates", "Choose only among these genes, such as a vendor's catalogue. They are given as for --exclude."
    ),
    flag(
        "--exclude-family",
        "families",
        multiple=True,
        callback=_families,
        metavar="NAMES",
        help=f"Gene families to leave out, apart from genes in --include: {', '.join(FAMILIES)}.",
    ),
    flag(
        "--prior",
        type=shared.file_or_name,
        metavar="FILE|COLUMN",
        help="A number for each gene that you prefer or would rather avoid: 0.7 doubles its score and -0.7 halves it. "
        "Give a table of genes and numbers, or the name of a numeric column in the data's table of genes (var).",
    ),
    shared.GENE_SYMBOLS,
    flag(
        "--on-absent",
        type=click.Choice(["raise", "warn"]),
        default="raise",
        help=f"If the data lacks a gene that you named: stop (raise), or go on and list it in {MISSING_GENES} (warn).",
    ),
)
@section(
    "Limits on expression, in the units of the data",
    flag(
        "--min-detection",
        **_SHARE,
        help="Choose only genes that are detected in at least this share of the cells of some type.",
    ),
    flag("--max-expression", **_AMOUNT, help="Choose no gene whose mean is above this in any type."),
    flag(
        "--budget",
        **_AMOUNT,
        help="The most that the means of all the panel's genes may add up to in any type. It guards against optical "
        "crowding.",
    ),
    flag(
        "--limit-included/--no-limit-included",
        default=True,
        help="With --no-limit-included, genes in --include need not meet --min-detection and --max-expression. "
        "They always count towards --budget.",
    ),
)
@shared.data_options(shared.SCALE)
@section(
    "Training",
    flag(
        "--test-size",
        type=Number(0, 1, max_open=True),
        default=0.2,
        metavar="X",
        help="The share of labelled cells to hold out for scoring. With 0 the panel is chosen on all cells, and "
        "is not compared with other panels.",
    ),
    shared.SEED,
    flag("--max-epochs", type=click.IntRange(1), metavar="N", help="The most passes over the cells in training."),
    shared.ACCELERATOR,
)
def select_command(options: Options) -> None:
    """Choose a panel from the reference DATA: an .h5ad, .h5mu or Loom file, Zarr, 10x output, or a table.

    Writes panel.csv, xenium.csv (for the Xenium panel designer), substitutes.csv, model/ (for `markermap annotate`)
    and report.html. Without --labels the panel keeps the main differences between cells.

    Example: markermap select cells.h5ad --labels cell_type -k 50 --out panel
    """
    _check(options)
    outputs = Outputs(options.out, _FILES, shared.input_paths(options), options.force, command="select")

    with stage("Reading the data"):
        from markermap.cli._inputs import load_reference
        from markermap.cli._missing import Missing
        from markermap.cli._wishes import read_wishes

        adata, missing = load_reference(options), Missing()
        wishes = read_wishes(adata, options, missing)

    with stage("Loading PyTorch"):
        from markermap.cli._csv import write_csv
        from markermap.cli._design import choose_and_score
        from markermap.cli._report import write_selection
        from markermap.cli._summaries import describe_design
        from markermap.io import write_panel

    design = choose_and_score(adata, wishes, options)
    with stage("Writing the report"), outputs.staged() as draft:
        # The report lists the warnings so far, and those about the vendor's file do not belong in it.
        write_selection(draft / "report.html", options.data.resolve().name, adata, design, options, select_command)
        write_panel(design.markers, draft / "panel.csv")
        write_panel(design.markers, draft / "xenium.csv", format="xenium")
        write_csv(design.readable_substitutes(adata), draft / "substitutes.csv")
        if design.stability is not None:
            write_csv(design.stability.set_axis(design.symbols).rename_axis("gene"), draft / _STABILITY)
        missing.write(draft / MISSING_GENES)
        design.model.save(draft / "model")
    click.echo("\n".join([describe_design(design), *missing.summary(), outputs.summary()]))


def _check(options: Options) -> None:
    """Refuse options that make no sense together."""
    shared.check_data_options(options)
    if options.labels_key is None and not options.target_keys and options.alpha not in (None, 1):
        raise click.UsageError(f"--alpha {options.alpha:g} needs --labels or --target. Give one, or leave --alpha out.")
    for name, given in (("--min-per-type", options.min_per_type), ("--type-weight", options.type_weights)):
        if given and options.labels_key is None:
            raise click.UsageError(f"{name} needs --labels, the name of the column of cell types.")
    if options.type_weights and options.alpha == 1:
        raise click.UsageError("--type-weight has no effect with --alpha 1, which ignores the labels. Lower --alpha.")
    if options.add is not None:
        if click.get_current_context().get_parameter_source("n_markers") is ParameterSource.COMMANDLINE:
            raise click.UsageError("-k and --add each set the panel's size. Give one of them.")
        if not options.include:
            raise click.UsageError("--add needs --include, the genes to add to. For a new panel, use -k.")
