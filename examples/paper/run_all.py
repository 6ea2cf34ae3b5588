"""The command that runs the experiments of arXiv:2602.20590. See docs/paper.md."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import experiments
import plots
import single_images
import tables
from image_savings import savings
from maps import Map, download_ribosome, load_map
from scaling import scaling
from settings import FULL, TINY
from threadpoolctl import threadpool_limits

from aspire_orbit import InputError


class Experiment(NamedTuple):
    run: Callable
    table: Callable
    plot: Callable | None = None


EXPERIMENTS = {
    "reconstructions": Experiment(
        experiments.reconstructions, tables.reconstructions, plots.reconstructions
    ),
    "conditions": Experiment(experiments.conditions, tables.conditions),
    **{
        name: Experiment(*(partial(module.sweep, name) for module in (experiments, tables, plots)))
        for name in FULL.sweeps()
    },
    "scaling": Experiment(scaling, tables.scaling, plots.scaling),
    "image_ranks": Experiment(single_images.ranks, tables.image_ranks),
    "images": Experiment(single_images.successes, tables.images),
    "image_savings": Experiment(savings, tables.image_savings),
}

_MAP = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.argument("ribosome", metavar="[MAP]", type=_MAP, required=False)
@click.option("-o", "--output", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--trpv1-map", "trpv1", type=_MAP, help="For the second reconstruction and table.")
@click.option("--l13-map", "detailed", type=_MAP, help="A map with detail up to band 13.")
@click.option("--only", type=click.Choice(EXPERIMENTS), multiple=True, help="May be repeated.")
@click.option("--tiny", is_flag=True, help="A check of a few seconds, with meaningless figures.")
@click.option("--redraw", is_flag=True, help="Make tables and plots from the saved figures.")
@click.option("--threads", type=click.IntRange(1), help="By default all cores.")
def main(
    output: Path,
    only: tuple[str, ...],
    tiny: bool,
    redraw: bool,
    threads: int | None,
    **paths: Path | None,
) -> None:
    """Run the paper's experiments on MAP, by default the 80S ribosome EMD-2660, downloaded.

    Each experiment writes its raw figures (.json), its table (.md) and its plot (.png), in place
    of any from an earlier run.
    """
    plan = replace(TINY if tiny else FULL, threads=threads)
    try:
        maps = {} if redraw else _load_maps(paths, plan.box)
        for name in only or EXPERIMENTS:
            figures = output / f"{name}.json"
            if not redraw:
                output.mkdir(parents=True, exist_ok=True)
                with threadpool_limits(1):
                    figures.write_text(json.dumps(EXPERIMENTS[name].run(maps, plan)))
            _present(EXPERIMENTS[name], figures)
    except (InputError, OSError) as error:
        raise click.ClickException(str(error)) from None


def _load_maps(paths: dict[str, Path | None], box: int) -> dict[str, Map]:
    maps = {role: load_map(path, box) for role, path in paths.items() if path}
    if "ribosome" not in maps:
        maps["ribosome"] = download_ribosome(box)
        maps.setdefault("detailed", maps["ribosome"])
    for role, option in (("trpv1", "--trpv1-map"), ("detailed", "--l13-map")):
        if role not in maps:
            click.echo(f"No {option}: its rows are left out.", err=True)
    return maps


def _present(experiment: Experiment, figures: Path) -> None:
    if not figures.exists():
        raise InputError(f"{figures} is missing: run without --redraw, or choose with --only")
    results = json.loads(figures.read_text())
    table = experiment.table(results)
    figures.with_suffix(".md").write_text(table, encoding="utf-8")
    click.echo(f"## {figures.stem}\n\n{table}")
    if experiment.plot:
        experiment.plot(results).savefig(figures.with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    main()
