"""`aspire-orbit merge`."""

from pathlib import Path

import click

import aspire_orbit
from aspire_orbit.commands import options


@click.command()
@click.argument("shards", metavar="FILE.npz...", nargs=-1, required=True, type=options.PATH)
@options.output("FILE.npz", "The merged moments file.")
@options.overwrite
def merge(shards: tuple[Path, ...], output: Path, overwrite: bool) -> None:
    """Add up the files of `moments --shard`, given in any order."""
    from aspire_orbit.pipeline.passing import check_moments_name

    check_moments_name(output)
    merged = aspire_orbit.SecondMomentSource.merge(sorted(shards))
    merged.save(output, overwrite)
    click.echo(f"Wrote the moments of {merged.n} boxes to {output}.")
