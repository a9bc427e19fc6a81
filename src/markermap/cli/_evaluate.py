"""`markermap evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from markermap._messages import listing, setting, shell_flags
from markermap.cli import _options as shared
from markermap.cli._console import one_line, say
from markermap.cli._options import MISSING_GENES, Command, GeneList, Number, Options, existing, flag, section
from markermap.cli._outputs import Outputs
from markermap.cli._status import stage

if TYPE_CHECKING:
    from anndata import AnnData

    from markermap.cli._missing import Missing
    from markermap.tl.comparison import Comparison

_FILES = ("evaluation.csv", "scores.csv", "scores_by_type.csv", MISSING_GENES, "evaluation.html")
_COLUMNS = {"Your list": "your_list", "Wilcoxon": "wilcoxon", "Random": "random"}
_TAKEN = ("wilcoxon", "random", "type", "n_cells")


@click.command("evaluate", cls=Command, short_help="Score a gene list, or compare several, on held-out cells.")
@click.argument("data", type=existing)
@click.argument("genes", type=shared.file_or_name, nargs=-1, required=True, metavar="GENES")
@shared.label_options(required=True, targets=False)
@section(
    "Reading GENES",
    flag("--compare", is_flag=True, help="Score each of GENES as a panel of its own. Otherwise they make one list."),
    *shared.list_options("genes", "a file of GENES"),
)
@shared.data_options(shared.SCALE)
@section(
    "Scoring",
    flag(
        "--test-size",
        type=Number(0, 1, min_open=True, max_open=True),
        default=0.2,
        metavar="X",
        help="The share of labelled cells to hold out.",
    ),
    shared.SEED,
    flag("--out", type=shared.destination, metavar="DIR", help="A folder for the report, and the scores as tables."),
    shared.FORCE,
)
def evaluate_command(options: Options) -> None:
    """Score how well GENES tell the cell types of DATA apart, on cells that the classifiers did not learn from.

    Two baselines with as many genes as the first list are scored too: the top markers of a Wilcoxon test, and random
    genes.

    GENES is a list (text, CSV, TSV, .xlsx or Xenium's gene_panel.json), names with commas, or a section's folder or
    file, which stands for the genes that it measured. Genes that DATA lacks are left out. A list that was chosen on
    these very cells scores too high.

    Example: markermap evaluate cells.h5ad ours.csv vendor.xlsx --compare --labels cell_type
    """
    shared.check_data_options(options)
    inputs = shared.input_paths(options)
    outputs = options.out and Outputs(options.out, _FILES, inputs, options.force, command="evaluate")

    with stage("Reading the data"):
        from markermap.cli._missing import Missing

        missing = Missing()
        adata, panels, lines = _read(options, missing)

    with stage("Scoring on held-out cells"):
        from markermap.cli._summaries import describe_scores
        from markermap.tl.comparison import Labelled, Rules, compare, hold_out

        cells = Labelled.of(
            adata, adata, options.layer, options.labels_key, options.parent_key, options.unlabeled_category
        )
        if (split := hold_out(cells, options.test_size, options.seed)) is None:
            raise ValueError("No labelled cell is left to score. Raise --test-size, or use data with more cells.")
        comparison = compare(cells, panels, split.test, options.seed, Rules(scale=options.scale or "auto"))
    click.echo("\n".join([*lines, describe_scores(comparison, by_type=True)]))
    if outputs:
        with stage("Writing the report"), outputs.staged() as draft:
            _write(draft, adata, comparison, options)
            missing.write(draft / MISSING_GENES)
        click.echo("\n".join([*missing.summary(), outputs.summary()]))
    elif missing:
        say(f"With --out, {MISSING_GENES} lists every name that the data lacks.")


def _named_lists(options: Options) -> dict[str, GeneList]:
    """Return the lists to score. Files go by their names, or by their paths where two share a name."""
    whole = GeneList.of(options, "genes")
    if not options.compare:
        if (n_files := sum(isinstance(entry, Path) for entry in whole.entries)) > 1:
            say(f"The {n_files} files make one list. To score each on its own, add --compare.")
        return {"Your list": whole}
    entries = list(dict.fromkeys(whole.entries))
    names = [entry.absolute().name if isinstance(entry, Path) else f"List {n}" for n, entry in enumerate(entries, 1)]
    clashes = {name for name in names if names.count(name) > 1 or name.casefold() in _TAKEN}
    return {
        f"{entry.parent}/{name}" if name in clashes and isinstance(entry, Path) else name: replace(
            whole, entries=(entry,)
        )
        for name, entry in zip(names, entries, strict=True)
    }


def _read(options: Options, missing: "Missing") -> tuple["AnnData", dict[str, list[str]], list[str]]:
    """Return the data, each list's genes as the data spells them, and a line on how many were found."""
    from markermap.cli._inputs import add_listed_ids, load_reference, read_gene_list, take_folders
    from markermap.data import match_genes, warn_of_estimates

    adata, panels, lines = load_reference(options), {}, []
    warn_of_estimates(adata, options.layer)
    take_folders(options, "genes", adata.var)
    lists = {title: read_gene_list(given, options.encoding) for title, given in _named_lists(options).items()}
    add_listed_ids(adata, GeneList.of(options, "genes"), options.encoding)
    for title, names in lists.items():
        if len(match_genes(names, adata.var, any_feature=True).found) == 0:
            raise ValueError(
                f"None of {title if options.compare else 'GENES'}, such as {listing(names[:3])}, is in the data, whose "
                f"genes have names like {listing(adata.var_names[:3])}. Check the list, or choose its column with "
                "--genes-column."
            )
        with setting(shell_flags, {"genes": title if options.compare else "GENES"}):
            found = missing.find(names, adata.var, "genes", "warn", title)
        panels[title] = adata.var_names[found].tolist()
        lines.append(f"Scored {len(found):,} of the {len(names):,} names{f' in {one_line(title)}' * options.compare}.")
    return adata, panels, lines


def _write(folder: Path, adata: "AnnData", comparison: "Comparison", options: Options) -> None:
    import pandas as pd

    from markermap.cli._csv import write_csv
    from markermap.cli._report import describe_run
    from markermap.report.pages import write_lists

    shares = comparison.by_type(comparison.right)
    table = shares.assign(n_cells=comparison.sizes).set_axis(shares.index.astype(object))
    overall = comparison.scores[["accuracy"]].T.assign(n_cells=comparison.test.n_obs).set_axis(["(all cells)"])
    table = pd.concat([table, overall]).rename_axis(index="type", columns=None)
    # Programs read these columns by name, so a baseline that was left out for being the same panel keeps its own.
    table = table.assign(**dict.fromkeys(comparison.twins, table.iloc[:, 0]))
    write_csv(table.rename(columns=lambda name: _COLUMNS.get(name, name)), folder / "evaluation.csv")
    write_csv(comparison.scores, folder / "scores.csv")
    write_csv(comparison.type_scores, folder / "scores_by_type.csv")
    # Plots take these from the record of a panel, and any that the file came with is another panel's.
    adata.uns["markermap"] = {name: getattr(options, name) for name in ("labels_key", "unlabeled_category", "layer")}
    write_lists(folder / "evaluation.html", describe_run(options.data.resolve().name, options), comparison, adata)
