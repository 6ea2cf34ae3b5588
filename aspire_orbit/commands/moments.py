"""`aspire-orbit moments`."""

import re
from dataclasses import fields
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
@click.argument("particles", metavar="INPUT...", nargs=-1, required=True, type=options.PATH)
@options.output("FILE.npz", "The moments file.")
@click.option(
    "--shard", default="1/1", metavar="I/N", callback=_parse_shard, help="Read only part I of N."
)
@click.option(
    "--bispectrum", is_flag=True, help="Also save the third moment, for --method bispectrum."
)
@options.pass_options
def moments(particles: tuple[Path, ...], output: Path, **settings: Any) -> None:
    """Read the particles once and save their moments.

    INPUT is a particle list, a stack or a folder, as for reconstruct.
    Several lists of one kind are joined.
    """
    from aspire_orbit.pipeline.inputs import InputOptions, ListChecks, PassOptions
    from aspire_orbit.pipeline.passing import Pass
    from aspire_orbit.workers import connected

    reading, checks, summing = (
        kind(**{each.name: settings[each.name] for each in fields(kind)})
        for kind in (InputOptions, ListChecks, PassOptions)
    )
    job = Pass(reading, checks, summing, settings["shard"], settings["bispectrum"])  # type: ignore[arg-type]
    with connected(settings["client"], settings["threads"], progress=True) as workers:
        n, warnings = job.save(particles, output, settings["overwrite"], workers)
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Wrote the moments of {n} boxes to {output}.")
