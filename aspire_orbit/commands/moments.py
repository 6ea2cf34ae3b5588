"""`aspire-orbit moments`."""

import re
from pathlib import Path
from typing import Any

import click

from aspire_orbit.commands import options


def _parse_shard(_context: click.Context, _option: click.Parameter, text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"{text!r} is not I/N with I from 1 to N, as in 3/8.")
    return int(match[1]), int(match[2])


@click.command()
@click.argument("particles", metavar="INPUT", type=options.PATH)
@options.output("FILE.npz", "The moments file.")
@click.option(
    "--shard", default="1/1", metavar="I/N", callback=_parse_shard, help="Read only part I of N."
)
@click.option("--bispectrum", is_flag=True, help="Also keep what --method bispectrum needs.")
@options.pass_options
def moments(particles: Path, output: Path, **settings: Any) -> None:
    """Read the boxes once and save their moments.

    INPUT is a STAR file, an MRC volume stack or a folder of boxes.
    """
    from aspire_orbit.pipeline.passing import save_moments

    n, warnings = save_moments(particles, output, **settings)
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Wrote the moments of {n} boxes to {output}.")
