"""Options and output that several commands share."""

import math
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Finite(click.FloatRange):
    """`FloatRange` lets NaN and infinity through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


PATH = click.Path(path_type=Path)
POSITIVE = Finite(0, min_open=True)

overwrite = click.option("--overwrite", is_flag=True, help="Replace results that exist.")
seed = click.option("--seed", type=click.IntRange(0), default=0, help="The random seed.")
threads = click.option("--threads", type=click.IntRange(1), help="Cores to use.  [default: all]")
tilt_range = click.option(
    "--tilt-range",
    type=(float, float),
    metavar="MIN MAX",
    help="The tilt range of 3-D boxes, about y, in degrees.",
)


def output(metavar: str, text: str, **settings: Any) -> Decorator:
    required = "default" not in settings
    return click.option(
        "-o", "--output", type=PATH, metavar=metavar, required=required, help=text, **settings
    )


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """All that says how to read INPUT."""
    options: list[Decorator] = [
        click.option(
            "--pixel-size",
            type=POSITIVE,
            metavar="Å",
            help="Override the pixel size.  [default: from the files]",
        ),
        click.option(
            "--phase-flipped",
            is_flag=True,
            help="The images are phase-flipped, whatever the list says.",
        ),
        click.option(
            "--data-folder",
            type=PATH,
            metavar="DIR",
            help="The folder that the list's relative paths start at.",
        ),
        click.option(
            "--tomograms",
            type=PATH,
            metavar="FILE|DIR",
            help="A tomograms.star, a Dynamo map file, a tomogram or a folder of them.  [default: "
            "beside INPUT]",
        ),
        click.option(
            "--object",
            metavar="NAME",
            help="The object to use, in a copick project or IMOD model.  [default: the only one]",
        ),
        click.option(
            "--box",
            type=int,
            metavar="PIXELS",
            help="The box size for extracting picks.  [default: the particle with a margin]",
        ),
        click.option(
            "--skip-bad", is_flag=True, help="Skip particles whose files are missing or damaged."
        ),
    ]
    return _decorated(command, options)


def pass_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """All that the pass over the boxes takes."""
    options: list[Decorator] = [
        click.option(
            "--ell-max",
            type=int,
            metavar="L",
            help="The highest spherical harmonic degree (band) of the moments.  [default: 10]",
        ),
        click.option(
            "--shells",
            type=int,
            metavar="R",
            help="The number of radial functions in each band.  [default: 8]",
        ),
        click.option(
            "--diameter",
            type=POSITIVE,
            metavar="Å",
            help="The particle's (mask) diameter.  [default: from the data]",
        ),
        click.option(
            "--noise-variance",
            type=Finite(0),
            metavar="V",
            help="The noise variance of a voxel, if the noise is white.  [default: the spectrum is "
            "estimated]",
        ),
        tilt_range,
        click.option("--invert", is_flag=True, help="Invert the contrast, for dark protein."),
        click.option("--trust-list", is_flag=True, help="Check the list, but repair nothing."),
        input_options,
        click.option(
            "--scheduler",
            "client",
            metavar="ADDRESS",
            help="Run on the dask cluster of this scheduler.",
        ),
        threads,
        overwrite,
    ]
    return _decorated(command, options)


def _decorated(command: Callable[..., Any], options: list[Decorator]) -> Callable[..., Any]:
    for option in reversed(options):
        command = option(command)
    return command


def command_line() -> str:
    return shlex.join(["aspire-orbit", *sys.argv[1:]])


def print_verdict(summary: dict[str, Any], folder: Path) -> None:
    """The end of a run on the terminal: warnings, counts, the verdict and where to look."""
    for warning in summary["warnings"]:
        click.echo(f"Warning: {warning}", err=True)
    for note in summary["notes"]:
        click.echo(f"Note: {note}")
    if refinement := summary["refinement"]:
        click.echo(f"The start that won: {refinement['winning_starts'][0]}.")
        for reason, count in refinement["rejected"].items():
            click.echo(f"Left out {count} picks: {reason}.")
    for number, each in enumerate(summary["classes"] if len(summary["classes"]) > 1 else (), 1):
        verdict = "reliable" if each["reliable"] else "NOT reliable"
        click.echo(f"Class {number}: {each['n_particles']} particles, {verdict}.")
    if summary["reliable"]:
        resolution = summary["resolution_angstrom"]
        reach = f", to {resolution:.1f} Å" if resolution else ""
        click.echo(f"Reliable map from {summary['n_particles']} particles{reach}.")
    else:
        click.echo("This map is NOT reliable; see the warnings.")
    click.echo(f"Wrote {folder / 'map.mrc'}. Open {folder / 'report.html'} to see it.")
