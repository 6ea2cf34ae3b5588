"""`aspire-orbit merge`."""

from pathlib import Path

import click

from aspire_orbit.commands import options


@click.command()
@click.argument("shards", metavar="FILE.npz...", nargs=-1, required=True, type=options.PATH)
@options.output("FILE.npz", "The merged moments file.")
@options.overwrite
def merge(shards: tuple[Path, ...], output: Path, overwrite: bool) -> None:
    """Merge moments files, given in any order.

    They are the shards of `moments --shard`, or the moments of different lists with the same box,
    pixel size and options. Each list keeps its own noise and wedge.
    """
    from aspire_orbit.pipeline.passing import merge_files

    click.echo(f"Wrote the moments of {merge_files(shards, output, overwrite)} boxes to {output}.")
