"""`aspire-orbit check`."""

from pathlib import Path
from typing import Any

import click

import aspire_orbit
from aspire_orbit.commands import options


@click.command()
@click.argument("particles", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@options.input_options
def check(particles: tuple[Path, ...], **settings: Any) -> None:
    """Check a particle list and its files. Exits with 1 on a fault.

    It tests the defocus, the pixel size, phase flipping, the contrast and the coordinates of picks
    on a sample, in seconds, and changes nothing. Several lists of one kind are joined.
    """
    result = aspire_orbit.check(particles, **settings)
    click.echo(str(result))
    click.get_current_context().exit(0 if result.ok else 1)
