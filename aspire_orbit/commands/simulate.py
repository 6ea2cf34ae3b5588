"""`aspire-orbit simulate`."""

from pathlib import Path
from typing import Any

import click

from aspire_orbit.commands import options


@click.command(context_settings={"show_default": True})
@click.argument("map_path", metavar="[MAP]", required=False, type=options.PATH)
@options.output("DIR", "The folder for the data set.")
@click.option("-n", type=click.IntRange(1, 10**7), default=1000, help="The number of particles.")
@click.option("--box", type=int, help="The box size, in pixels.  [default: MAP's, or 32]")
@click.option("--pixel-size", type=options.POSITIVE, metavar="Å", help="[default: from MAP]")
@click.option(
    "--voxel-snr",
    "--snr",
    type=options.POSITIVE,
    default=0.05,
    help="Signal over noise power, in the whole box.",
)
@click.option(
    "--rotations",
    default="gaussian:1",
    help="The orientations: gaussian:τ, restricted:η, inplane, axial or uniform.",
)
@options.tilt_range
@click.option(
    "--defocus",
    type=(options.POSITIVE,) * 2,
    metavar="MIN MAX",
    help="Apply a CTF with this defocus range, in µm.",
)
@click.option("--premultiplied", is_flag=True, help="Multiply by the CTF again, as RELION 4 does.")
@click.option(
    "--shift",
    type=options.Finite(0),
    default=0.0,
    help="The standard deviation of the shifts along each axis, in voxels.",
)
@click.option("--coloured", is_flag=True, help="Noise whose power falls with frequency.")
@click.option("--masked", is_flag=True, help="Zero the corners of the boxes.")
@click.option("--dark", is_flag=True, help="Dark protein.")
@click.option(
    "--outliers",
    type=options.Finite(0, 1),
    default=0.0,
    help="The fraction of boxes with a gold bead.",
)
@click.option(
    "--stacks",
    is_flag=True,
    help="Write a RELION 5 project of premultiplied tilt stacks: ±60° and 3 to 5 µm by default.",
)
@click.option(
    "--false-picks",
    type=click.IntRange(0, 10**7),
    default=0,
    help="With --stacks: the number of extra picks that hold no particle.",
)
@options.seed
@options.overwrite
def simulate(output: Path, **settings: Any) -> None:
    """Write noisy, rotated boxes or tilt stacks of MAP, or of a phantom, with the truth."""
    from aspire_orbit.pipeline.simulating import write_simulation

    listing = write_simulation(output, progress=True, **settings)
    click.echo(f"Wrote {listing}, with truth.mrc and known.star beside it.")
