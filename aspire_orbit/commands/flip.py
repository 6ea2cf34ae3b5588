"""`aspire-orbit flip`."""

from pathlib import Path

import click

from aspire_orbit.commands import options


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@options.output("DIR2", "The folder for the other hand.")
@options.overwrite
def flip(folder: Path, output: Path, overwrite: bool) -> None:
    """Write the other hand of a result: maps, half maps and poses.

    DIR is the output folder of `reconstruct`. Poses are written for single images only.
    """
    from aspire_orbit.pipeline import flipping

    summary = flipping.flip(folder, output, overwrite=overwrite)
    if flipping.NO_POSES in summary["notes"]:
        click.echo(f"Warning: {flipping.NO_POSES}", err=True)
    click.echo(f"Note: {flipping.NO_REPORT}")
    click.echo(f"Wrote the other hand of {folder} to {output}.")
