"""`aspire-orbit compare`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aspire_orbit.commands import options

if TYPE_CHECKING:
    from aspire_orbit.validation.model_comparison import ModelComparison

_HANDS = {
    "same": "MAP has the hand of the model.",
    "mirror": (
        "MAP is the mirror image of the model. `aspire-orbit flip` writes the other hand of a "
        "result. All other figures are of MAP as it is."
    ),
    "undecided": (
        "The hands cannot be told apart: neither fits clearly better. The resolution may be too "
        "low, or the model may not be of the whole molecule in MAP."
    ),
}


@click.command()
@click.argument("volume", metavar="MAP", type=options.PATH)
@click.argument("reference", type=options.PATH)
@options.output("ALIGNED.mrc", "Write MAP as it lies on REFERENCE.", default=None)
@options.overwrite
def compare(volume: Path, reference: Path, output: Path | None, overwrite: bool) -> None:
    """Align MAP to REFERENCE, never by a mirror, and print the error and the FSC.

    REFERENCE is a map, or a PDB or mmCIF model. With a model, it says which hand fits.
    """
    from aspire_orbit.pipeline.comparing import compare_into
    from aspire_orbit.validation.comparison import last_shell
    from aspire_orbit.validation.model_comparison import ModelComparison

    result, side = compare_into(volume, reference, output, overwrite)

    def spacing(shell: float) -> str:
        return f"{side / shell:.1f} Å" if side else f"{len(result.aligned) / shell:.1f} voxels"

    click.echo(f"Relative error: {result.relative_error:.1%}")
    click.echo(f"Correlation below a quarter cycle a voxel: {result.correlation:.4f}")
    if isinstance(result, ModelComparison):
        _print_hand(result, spacing)
    elif result.mirror_correlation is not None:
        click.echo(
            f"The mirror image of MAP fits better, at {result.mirror_correlation:.4f}: one of the "
            "maps has the wrong hand. All other figures are of MAP as it is."
        )
    click.echo(f"FSC 0.5 at {spacing(last_shell(result.fsc, 0.5))}")
    click.echo(f"{'shell':>5}  {'spacing':>12}  {'FSC':>6}")
    for shell, value in enumerate(result.fsc[1:], 1):
        click.echo(f"{shell:>5}  {spacing(shell):>12}  {value:>6.3f}")
    if output:
        click.echo(f"Wrote {output}. Open it together with {reference}.")


def _print_hand(result: "ModelComparison", spacing: Callable[[float], str]) -> None:
    model, hand, size = result.model, result.hand, len(result.aligned)
    assembly = f" in biological assembly {model.assembly}" if model.assembly else ""
    click.echo(
        f"The model has {len(model.weights):,} atoms{assembly}, and is {model.diameter:.0f} Å "
        f"wide. It was compared on {size} voxels of {spacing(size)}."
    )
    click.echo(
        f"Mean FSC from {spacing(hand.shells[0])} to {spacing(hand.shells[-1])}: "
        f"{hand.fsc:.2f} for MAP, and {hand.mirror_fsc:.2f} for its other hand."
    )
    click.echo(_HANDS[hand.verdict])
