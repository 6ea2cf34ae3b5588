"""`aspire-orbit reconstruct`."""

from pathlib import Path
from typing import Any

import click

import aspire_orbit
from aspire_orbit.commands import options


@click.command()
@click.argument("particles", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@options.output("DIR", "The folder for the results.")
@click.option(
    "--method",
    type=click.Choice(["fit", "marching", "bispectrum"]),
    default="fit",
    show_default=True,
    help="How the moments become a map.",
)
@click.option(
    "--refine/--no-refine", default=True, help="Find each particle's pose.  [default: do]"
)
@click.option(
    "--symmetry",
    metavar="GROUP",
    multiple=True,
    help="Cn, Dn, T, O or I, to find and impose. With --classes, one for all or one for each.",
)
@click.option(
    "--poses",
    type=click.Choice(["search", "local", "keep"]),
    default="search",
    show_default=True,
    help="The list's poses: ignored, refined, or used as they are.",
)
@click.option(
    "--reference",
    type=options.PATH,
    metavar="MAP",
    multiple=True,
    help="Start from this map, and answer in its frame. Repeat it for more classes.",
)
@click.option("--classes", type=int, default=1, metavar="K", help="The most maps.  [default: 1]")
@click.option("--keep-all", is_flag=True, help="Reject no pick as junk, from the map or the list.")
@click.option("--moments", type=options.PATH, metavar="FILE", help="Of INPUT, if made before.")
@click.option("--verbose", is_flag=True, help="Print what each start and iteration reached.")
@options.seed
@options.pass_options
def reconstruct(particles: tuple[Path, ...], output: Path, **settings: Any) -> None:
    """Make a map, half maps, poses and a report, with no reference.

    INPUT is a list of boxes, tilt stacks, picks or single images, an optimisation set, an MRC
    stack, a folder of boxes or a moments file.
    Several lists of one kind are joined.
    An interrupted run resumes when the same command is given again.
    """
    if settings["classes"] == 1 and len(settings["reference"]) < 2:
        settings["symmetry"] = settings["symmetry"][-1:]  # As for any option, the last one counts.
    result = aspire_orbit.reconstruct(
        particles, output, progress=True, command=options.command_line(), **settings
    )
    if settings["refine"] and not result.summary["refined"]:
        click.echo("Moments hold no poses. To refine, give the boxes as INPUT, with --moments.")
    options.print_verdict(result.summary, output)
