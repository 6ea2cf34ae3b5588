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
    help="How a map is solved from the moments.",
)
@click.option(
    "--refine/--no-refine",
    default=True,
    help="Align the particles, or stop at the map of the moments.  [default: refine]",
)
@click.option(
    "--symmetry",
    metavar="GROUP",
    multiple=True,
    help="The point group to impose: Cn, Dn, T, O or I. With --classes, one for all or one for "
    "each.  [default: detected]",
)
@click.option(
    "--poses",
    type=click.Choice(["search", "local", "keep"]),
    default="search",
    show_default=True,
    help="search: ignore the list's poses. local: refine them. keep: use them as they are.",
)
@click.option(
    "--reference",
    type=options.PATH,
    metavar="MAP",
    multiple=True,
    help="Start from this map or model, and align the result to it. Repeat it for more classes.",
)
@click.option(
    "--classes",
    type=int,
    default=1,
    metavar="K",
    help="The largest number of classes.  [default: 1]",
)
@click.option(
    "--keep-all",
    is_flag=True,
    help="Keep the picks that score as junk, in the map and in particles.star.",
)
@click.option(
    "--moments", type=options.PATH, metavar="FILE", help="Reuse this moments file of INPUT."
)
@click.option("--verbose", is_flag=True, help="Log each start and iteration.")
@options.seed
@options.pass_options
def reconstruct(particles: tuple[Path, ...], output: Path, **settings: Any) -> None:
    """Make a map, half maps, poses and a report, with no reference.

    INPUT holds single images, tilt stacks, picks in tomograms or 3-D boxes. It is a STAR file of
    RELION, Warp or cisTEM, an optimisation set, a cryoSPARC .cs or .csg file, a copick
    configuration, an IMOD model, a Dynamo or text table, an MRC stack, a folder of boxes or a
    moments file. Several lists of one kind are joined.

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
