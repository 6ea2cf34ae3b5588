"""A reconstructor's figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def reconstruction_figure(
    title: str, volume: np.ndarray, errors: np.ndarray, conditions: dict[str, np.ndarray]
) -> Figure:
    """Central slices above; the expected error and the condition numbers by band below."""
    from matplotlib import pyplot as plt

    figure, axes = plt.subplot_mosaic("zzyyxx;eeeccc", figsize=(9, 6), layout="constrained")
    figure.suptitle(title)
    for axis, name in enumerate("zyx"):
        section = volume.take(len(volume) // 2, axis)
        axes[name].imshow(section, "gray", vmin=volume.min(), vmax=volume.max(), origin="lower")
        axes[name].set(title=f"Central {name} slice", xticks=[], yticks=[])

    bands = np.arange(len(errors))
    axes["e"].bar(bands, 100 * errors)
    axes["e"].set(xlabel="Band", xticks=bands, ylabel="Expected error (% of the map's norm)")
    for name, numbers in conditions.items():
        axes["c"].semilogy(numbers, "o-", label=name)
    if conditions:
        axes["c"].set(xlabel="Band", xticks=bands, ylabel="Condition number")
        axes["c"].legend()
    else:
        axes["c"].set_axis_off()
    return figure
