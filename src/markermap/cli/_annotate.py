"""`markermap annotate`."""

import os
from pathlib import Path

import click

from markermap._messages import option, warn
from markermap.cli import _options as shared
from markermap.cli._options import MISSING_GENES, Command, Number, Options, existing, find_model, flag, section
from markermap.cli._outputs import Outputs
from markermap.cli._status import stage

_TABLES = ("cells.csv", "types.csv", *shared.GROUP_FILES.values(), "probes.csv")
_FILES = ("section.h5ad", *_TABLES, "report.html", MISSING_GENES)
_IMPUTED, _MODEL, _OVERVIEW = ("imputed.h5ad", "imputed.zarr"), "model/model.pt", ("composition.csv", "report.html")
_LOOKALIKES = (*_FILES, *_IMPUTED, _MODEL, *_OVERVIEW, f"{shared.BY_RUN}/*", f"*/{shared.BY_RUN}/*", "*/section.h5ad")
_OF_A_REFERENCE = ("labels_", "unlabeled_", "reference_", "batch_key", "parent_key", "target_keys", "gene_symbols")
_FOR_PROFILES = ("reference_orientation", "reference_sheet")
_HOLD_CELLS = (".h5ad", ".h5mu", ".h5", ".loom", ".mtx", ".mtx.gz")
_FORMATS = (".gz", ".h5ad", ".h5mu", ".h5", ".zarr", ".loom", ".csv", ".tsv", ".txt", ".xlsx", ".mtx")


def _reference_or_model(value: str) -> Path:
    return find_model(path := existing(value)) or path


@click.command("annotate", cls=Command, short_help="Label the cells of tissue sections, with a report.")
@click.argument("data", type=_reference_or_model, metavar="REFERENCE_OR_MODEL")
@click.argument("sections", type=existing, nargs=-1, required=True, metavar="SECTION...")
@section("Output", shared.OUT, shared.FORCE)
@shared.label_options(required=False, title="The reference's labels")
@section(
    "Labelling",
    flag(
        "--section-key",
        metavar="COLUMN",
        help="The column that tells apart the slides or runs within one SECTION, so that each is corrected on its own.",
    ),
    flag(
        "--min-counts",
        type=Number(0),
        metavar="N",
        help="Cells with fewer counts on the panel get no label. By default it is chosen from the data.",
    ),
    shared.RESCALE,
    shared.SEED,
    shared.ACCELERATOR,
)
@section(
    "Estimating genes that were not measured",
    flag(
        "--impute",
        is_flag=True,
        help="Also write imputed.h5ad, with the measured genes and estimates of the reference's other genes.",
    ),
    *shared.gene_list_options("genes", "As --impute, but estimate only these genes."),
    flag("--zarr", is_flag=True, help="As --impute, but write imputed.zarr, which need not fit in memory."),
)
@shared.data_options(shared.SECTION_SCALE, "Reading the sections")
@shared.REFERENCE_OPTIONS
def annotate_command(options: Options) -> None:
    """Label the cells of each SECTION: a Xenium, MERSCOPE or CosMx folder, a SpatialData store, or a data file.

    REFERENCE_OR_MODEL is a single-cell reference of the same tissue, whose column of cell types is --labels; a table
    of each type's mean expression, either way round; or a folder that `markermap select` or `markermap annotate`
    wrote. A model file can run code when it is opened, so use only those that you trust.

    Writes section.h5ad, cells.csv, types.csv, cell_groups.csv (for Xenium Explorer), probes.csv and report.html.
    Several sections get a folder each, and a report on all of them.

    Example: markermap annotate cells.h5ad xenium_output --labels cell_type --out annotated
    """
    has_model = find_model(options.data) is not None
    _check(options, has_model)
    places = _folders(options.sections)
    options.sections = tuple(places.values())
    own = [*_FILES, *_IMPUTED, *[_MODEL] * (not has_model)]
    names = [f"{place}{name}" for place in places for name in own] + [*_OVERVIEW] * (len(places) > 1)
    outputs = Outputs(
        options.out, names, shared.input_paths(options), options.force, command="annotate", lookalikes=_LOOKALIKES
    )

    with stage("Reading the data"):
        from markermap.cli._sections import Inputs

        inputs = Inputs(options, None if has_model else shared.of_the_reference(options))
    with stage("Loading PyTorch"):
        from markermap.cli._annotation import Annotator

    job = Annotator(inputs, options)
    with outputs.staged() as draft:
        lines = []
        for place, path in places.items():
            with inputs.naming(path):
                lines += job.run(path, draft / place, place.rstrip("/"))
        if len(places) > 1:
            with stage("Writing the overview"):
                job.write_overview(draft)
    click.echo("\n".join([*lines, outputs.summary()]))


def _check(options: Options, has_model: bool) -> None:
    shared.check_data_options(options)
    for path in options.sections:
        if find_model(path) is not None and (path.is_file() or not has_model):
            raise click.UsageError(f"{str(path)!r} is a model. Give it first, and the sections after it.")
    given = [name for name, value in vars(options).items() if name.startswith(_OF_A_REFERENCE) and value]
    if has_model and given:
        warn(f"A saved model has its own cell types and needs no reference, so {option(given[0])} is ignored.")
    elif not has_model and options.labels_key is None:
        name = options.data.resolve().name
        if options.data.is_dir() or name.lower().endswith(_HOLD_CELLS):
            raise click.UsageError(
                f"{name!r} is not a saved model, so it is read as a reference. Name its column of cell types with "
                "--labels."
            )
        given += [each for each in ("impute", "genes", "zarr") if getattr(options, each)]
        if refused := [each for each in given if each not in _FOR_PROFILES]:
            raise click.UsageError(
                f"Without --labels, {name!r} is read as each type's mean, but {option(refused[0])} needs a reference "
                "of single cells. Leave it out, or name the column of cell types with --labels."
            )
    shared.check_data_options(shared.of_the_reference(options), prefix="reference-")


def _folders(sections: tuple[Path, ...]) -> dict[str, Path]:
    """Give each of several sections a folder, named after as much of its path as tells it from the others."""
    paths = list({path.resolve(): path for path in sections}.values())
    if len(paths) == 1:
        return {"": paths[0]}
    parts = [
        [*Path(os.path.abspath(path)).parent.parts[1:], _without_format(Path(os.path.abspath(path)).name)]
        for path in paths
    ]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["_".join(each[-depth:]) for each in parts]
        # Some file systems ignore letter case.
        if len({name.casefold() for name in (*names, *_OVERVIEW)}) == len(names) + len(_OVERVIEW):
            break
    else:
        names = [f"{number}_{each[-1]}" for number, each in enumerate(parts, 1)]
    return {f"{name}/": path for name, path in zip(names, paths, strict=True)}


def _without_format(name: str) -> str:
    for suffix in _FORMATS:
        if name.lower().endswith(suffix) and name[: -len(suffix)].strip("."):
            name = name[: -len(suffix)]
    return name
