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
seed = click.option("--seed", type=click.IntRange(0), default=0, help="For all that is random.")
threads = click.option("--threads", type=click.IntRange(1), help="Cores to use.  [default: all]")
tilt_range = click.option(
    "--tilt-range", type=(float, float), metavar="MIN MAX", help="Tilts about y, in degrees."
)


def output(metavar: str, text: str, **settings: Any) -> Decorator:
    required = "default" not in settings
    return click.option(
        "-o", "--output", type=PATH, metavar=metavar, required=required, help=text, **settings
    )


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """All that says how to read INPUT."""
    options: list[Decorator] = [
        click.option("--pixel-size", type=POSITIVE, metavar="Å", help="[default: from the files]"),
        click.option(
            "--phase-flipped", is_flag=True, help="The images are, whatever the list says."
        ),
        click.option("--data-folder", type=PATH, metavar="DIR", help="Where relative paths start."),
        click.option(
            "--tomograms",
            type=PATH,
            metavar="FILE|DIR",
            help="A tomograms.star, a Dynamo map file or a folder.  [default: beside INPUT]",
        ),
        click.option(
            "--object",
            metavar="NAME",
            help="Of a copick project or of IMOD models.  [default: the only one]",
        ),
        click.option(
            "--box",
            type=int,
            metavar="PIXELS",
            help="For picks.  [default: the particle with a margin]",
        ),
        click.option("--skip-bad", is_flag=True, help="Go on without missing or damaged boxes."),
    ]
    return _decorated(command, options)


def pass_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """All that the pass over the boxes takes."""
    options: list[Decorator] = [
        click.option("--ell-max", type=int, metavar="L", help="The highest band.  [default: 10]"),
        click.option("--shells", type=int, metavar="R", help="Radial functions.  [default: 8]"),
        click.option(
            "--diameter",
            type=POSITIVE,
            metavar="Å",
            help="Of a ball that holds the particle.  [default: from the data]",
        ),
        click.option(
            "--noise-variance",
            type=Finite(0),
            metavar="V",
            help="Of a voxel, for white noise.  [default: the spectrum is estimated]",
        ),
        tilt_range,
        click.option("--invert", is_flag=True, help="Flip the contrast, for dark protein."),
        click.option("--trust-list", is_flag=True, help="Check the list, but mend nothing."),
        input_options,
        click.option("--scheduler", "client", metavar="ADDRESS", help="Of a dask cluster to use."),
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
