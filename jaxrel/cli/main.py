"""The commands. Each imports what it needs, so that `--help` never loads JAX."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrel
from jaxrel.cli.process import command, say, start_jax

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _input_file(help: str) -> Any:
    """jaxrel's own checks explain a file that cannot be read, so Typer's are turned off."""
    return typer.Argument(readable=False, help=help)


Json = Annotated[
    bool, typer.Option("--json", help="Print the result as one JSON object, with no other text.")
]
Device = Annotated[
    str | None,
    typer.Option(metavar="auto|cpu|gpu", help="The device to compute on. The default is auto."),
]
Threads = Annotated[
    int | None, typer.Option(help="The number of CPU threads. By default, all cores are used.")
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set a key to a value. You can repeat this option."
    ),
]
Triple = tuple[float, float, float]
Sheet = Annotated[
    str | None, typer.Option(help="The name or number of the sheet to read in a workbook.")
]
Decimal = Annotated[
    str | None,
    typer.Option(metavar=".|,", help="The decimal mark of a table. By default it is detected."),
]
FeResult = Annotated[Path, _input_file("A finite element result file, or a table of stresses.")]
Field = Annotated[str | None, typer.Option(help="The name of the stress field in the file.")]
Step = Annotated[
    int | None, typer.Option(help="The step to read, counted from 1. The default is the last step.")
]
Components = Annotated[
    str | None,
    typer.Option(help="The order of unlabelled stress components, such as 'xx yy zz xy yz xz'."),
]
Deck = Annotated[
    Path | None,
    typer.Option(help="The input deck or .frd file that holds the mesh for a CalculiX .dat file."),
]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder for the report, the JSON result, the tables and the plots."
    ),
]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the output files.")]


@app.callback(invoke_without_command=True)
def _top(
    version: Annotated[bool, typer.Option("--version", help="Print the version and exit.")] = False,
) -> None:
    """Estimate how likely a cast part is to fail, and when, where and why it fails.

    Start with: jaxrel example random2 --run
    """
    if version:
        say(f"jaxrel {jaxrel.__version__}")
        raise typer.Exit


@app.command()
def run(
    study: Annotated[
        Path,
        _input_file("A TOML study file, or a saved result.json whose study is to be repeated."),
    ],
    out: Out = None,
    changes: Changes = None,
    as_json: Json = False,
    device: Device = None,
    threads: Threads = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save the progress to this file, and resume from the file if it exists.",
        ),
    ] = None,
    coordinator: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="For a run on several processes: the address of process 0."
        ),
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="The number of processes that share the run.")
    ] = None,
    process: Annotated[
        int | None, typer.Option(help="The number of this process, counted from 0.")
    ] = None,
    slurm: Annotated[
        bool,
        typer.Option(
            "--slurm", help="Take --coordinator, --processes and --process from Slurm's srun."
        ),
    ] = False,
    trust: Annotated[
        bool,
        typer.Option(
            "--trust", help="Let a saved result run the code or the command that it names."
        ),
    ] = False,
) -> None:
    """Run a study and print a summary.

    To change a key of the study, use --set, as in --set analysis.seed=2.
    """
    with command(as_json) as show:
        start_jax()
        from jaxrel.cli.running import limit_devices, run_file
        from jaxrel.runtime.joining import join

        limit_devices(study, changes or [], device)
        join(coordinator, processes, process, slurm)
        where = {"device": device, "threads": threads, "checkpoint": checkpoint}
        run_file(study, changes or [], out, show, trust, **where)


@app.command()
def example(
    name: Annotated[
        str | None,
        typer.Argument(help="The name of the example. Leave it out to list all examples."),
    ] = None,
    also_run: Annotated[
        bool, typer.Option("--run", help="Run the example after copying it.")
    ] = False,
    out: Out = None,
    as_json: Json = False,
    device: Device = None,
) -> None:
    """List the examples, or copy one into the current folder."""
    with command(as_json) as show:
        from jaxrel.cli import examples

        if name is None:
            return examples.show_list(show)
        study = examples.copy(name, Path())
        if not also_run:
            return show({"study": str(study)}, f"Run it with: jaxrel run {study} --out results")
        start_jax()
        from jaxrel.cli.running import limit_devices, run_file

        limit_devices(study, [], device)
        run_file(study, [], out or Path(f"{study.stem}-results"), show, device=device)


@app.command()
def random2(
    deck: Annotated[Path, _input_file("The seven-line input deck of RANDOM2, such as NORMAL.INP.")],
    samples: Annotated[
        float | None,
        typer.Option(metavar="N", help="The number of samples. It replaces NTOT in the deck."),
    ] = None,
    out: Folder = Path(),
    af: Annotated[
        float | None,
        typer.Option(
            help="The final crack size in m, or in inches with --units us. The default is 0.002 m."
        ),
    ] = None,
    y: Annotated[
        float,
        typer.Option("--Y", "--y", help="The geometry factor of the stress intensity factor."),
    ] = 1.0,
    units: Annotated[
        str,
        typer.Option(
            metavar="si|us",
            help="The units of the deck: si is m and MPa, and us is inches and ksi.",
        ),
    ] = "si",
    as_json: Json = False,
    device: Device = None,
    threads: Threads = None,
) -> None:
    """Run an input deck of NASA's RANDOM2 crack growth program.

    The command writes the files RANDM22, OUT1 and OUT2, and plots of the density and the cumulative
    distribution of life.
    """
    with command(as_json) as show:
        start_jax(may_use_gpu=str(device).lower() != "cpu")
        from jaxrel.cli.running import run_deck

        settings = {"device": device or "auto", "threads": threads}
        run_deck(deck, samples, out, show, af=af, Y=y, units=units, **settings)


@app.command()
def new(
    result: FeResult,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The study file to write (ending in .toml), or a folder for it."
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="weakest-link|defects|stress-life|strain-life",
            help="The model of the study. It is weakest-link, or stress-life with --loads.",
        ),
    ] = None,
    loads: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Load files, each of which is one event of the duty."),
    ] = None,
    units: Annotated[
        str | None,
        typer.Option(help='The length and stress units of the result file, such as "m Pa".'),
    ] = None,
    field: Field = None,
    step: Step = None,
    components: Components = None,
    mesh: Deck = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Write a starting study for a finite element result.

    The entries that you must check are marked CONFIRM.
    """
    with command(as_json) as show:
        from jaxrel.cli.new import write_study

        choices = {"field": field, "step": step, "components": components, "mesh": mesh}
        choices |= {"sheet": sheet, "decimal": decimal}
        write_study(result, out, show, kind=model, loads=loads, units=units, **choices)


@app.command()
def inspect(
    result: FeResult,
    field: Field = None,
    step: Step = None,
    components: Components = None,
    mesh: Deck = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Describe a finite element result, or the channels of a load file (RPC-III, TDMS or MDF).

    Values are shown in the file's own units. Anything that was left out is listed.
    """
    with command(as_json) as show:
        from jaxrel.cli.inspecting import describe

        choices = {"field": field, "step": step, "components": components, "mesh": mesh}
        describe(result, show, sheet=sheet, decimal=decimal, **choices)


@app.command()
def fit(
    table: Annotated[
        Path, _input_file("A table of test results or measurements, as a CSV, TSV or xlsx file.")
    ],
    model: Annotated[
        str | None,
        typer.Option(
            help=(
                "What to fit: distribution, sn-curve, staircase, reliability-curve, "
                "weakest-link, crack-growth, defects or defect-growth. By default, one of "
                "the first four is chosen from the table's columns."
            )
        ),
    ] = None,
    column: Annotated[
        str | None, typer.Option(help="The column that holds the lives or sizes.")
    ] = None,
    stress: Annotated[str | None, typer.Option(help="The column that holds the stresses.")] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=COLUMN",
            help="Say what a column holds, as in cycles=B or ignore=C. You can repeat this option.",
        ),
    ] = None,
    units: Annotated[
        str | None, typer.Option(help='Convert the table to these units, such as "m MPa".')
    ] = None,
    uncertainty: Annotated[
        bool,
        typer.Option(
            "--uncertainty",
            help=(
                "Include the statistical uncertainty of the fitted parameters in the lines "
                "printed for a study file."
            ),
        ),
    ] = False,
    run_out_at: Annotated[
        float | None, typer.Option(help="Treat lives at or above this value as run-outs.")
    ] = None,
    changes: Changes = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Fit a distribution or a fatigue model to a table of data.

    Distributions are fitted to lives or flaw sizes, and models are fitted to fatigue tests.
    """
    with command(as_json) as show:
        start_jax(may_use_gpu=False)
        from jaxrel.cli import preparing

        choices = {"model": model, "column": column, "stress": stress, "run_out_at": run_out_at}
        reading = {"columns": columns or [], "system": units, "sheet": sheet, "decimal": decimal}
        changes = [*(changes or []), *(["uncertainty=true"] if uncertainty else [])]
        preparing.fit(table, changes, out, show, **choices, **reading)


@app.command()
def porosity(
    source: Annotated[
        Path,
        _input_file(
            "The porosity field: a table by node, by element or by x, y, z, or a VTK grid."
        ),
    ],
    part: Annotated[
        Path, _input_file("The part: an Abaqus or CalculiX input deck, or a result file.")
    ],
    out: Folder = Path(),
    field: Annotated[
        str | None, typer.Option(help="The name of the column or array that holds the porosity.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(metavar="fraction|percent", help="The unit of the porosity values."),
    ] = None,
    scale: Annotated[
        float,
        typer.Option(
            help="Multiply the field's coordinates by this factor. This is applied first."
        ),
    ] = 1.0,
    rotate: Annotated[
        Triple,
        typer.Option(help="Rotate the field about x, then y, then z, in degrees (after --scale)."),
    ] = (0, 0, 0),
    translate: Annotated[
        Triple,
        typer.Option(help="Move the field along x, y and z, in the part's unit (after --rotate)."),
    ] = (0, 0, 0),
    outside: Annotated[
        float | None,
        typer.Option(help="The porosity, as a fraction, of metal that the field does not cover."),
    ] = None,
    material: Annotated[
        str | None, typer.Option(help="The name of the casting's material in the deck.")
    ] = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    as_json: Json = False,
) -> None:
    """Map a porosity field onto a finite element mesh.

    If the part is an input deck, the command also writes a copy of the deck in which the porosity
    lowers Young's modulus.
    """
    with command(as_json) as show:
        from jaxrel.cli import preparing

        placing = {"scale": scale, "rotate": rotate, "translate": translate, "outside": outside}
        reading = {"field": field, "unit": unit, "sheet": sheet, "decimal": decimal}
        preparing.porosity(source, part, out, material, show, **placing, **reading)


@app.command()
def devices(
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Check every model and method on each device. This takes a few minutes."
        ),
    ] = False,
    bench: Annotated[
        bool,
        typer.Option(
            "--bench", help="Measure the speed of each device. This takes about a minute."
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """List the devices that JAX can use, and how to get GPU support."""
    with command(as_json) as show:
        start_jax()
        from jaxrel.cli.hardware import describe

        describe(check, bench, show)


@app.command()
def schema() -> None:
    """Print the JSON Schema of a study file.

    An editor can use the schema to complete and check your study files.
    """
    with command(as_json=True) as show:
        start_jax(may_use_gpu=False)
        from jaxrel.study.json_schema import study_schema

        show(study_schema(), "")


def main() -> None:
    app(prog_name="jaxrel")
