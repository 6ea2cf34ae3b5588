"""Two orientation distributions, aligned and scored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aspire_orbit.abinitio.distribution import OrientationDistribution, draw_views
from aspire_orbit.basis.aspire_types import as_rotation
from aspire_orbit.so3 import distributions

if TYPE_CHECKING:
    from aspire.utils import Rotation
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class DistributionComparison:
    """How a distribution matches a reference, after the best rotation of the map's frame."""

    aligned: OrientationDistribution
    """The distribution in the reference's frame."""
    reference: OrientationDistribution
    matrix: np.ndarray
    """`(3, 3)` the `rotation`."""

    @classmethod
    def of(
        cls, distribution: OrientationDistribution, reference: OrientationDistribution
    ) -> DistributionComparison:
        matrix = distributions.best_frame(distribution, reference)
        return cls(distribution.rotate(matrix), reference, matrix)

    @property
    def rotation(self) -> Rotation:
        """`distribution.rotate(rotation)` is `aligned`."""
        return as_rotation(self.matrix[None])

    @property
    def relative_error(self) -> float:
        """Of the densities, over the bands that both have."""
        return self.aligned.relative_error(self.reference)

    @property
    def band_errors(self) -> np.ndarray:
        """The relative error of each band, and NaN where the reference has none."""
        pairs = zip(self.aligned, self.reference, strict=False)
        return np.array([np.linalg.norm(p - q) / (np.linalg.norm(q) or np.nan) for p, q in pairs])

    def __repr__(self) -> str:
        return f"<DistributionComparison: relative error {self.relative_error:.3g}>"

    def show(self) -> Figure:
        """The viewing directions of both, and the error by band."""
        from matplotlib import pyplot

        figure, (left, middle, right) = pyplot.subplots(
            1, 3, figsize=(13, 3.2), layout="constrained"
        )
        errors = self.band_errors
        shown = [
            draw_views(axes, each[: len(errors)])
            for axes, each in ((left, self.aligned), (middle, self.reference))
        ]
        for image, title in zip(shown, ("Aligned", "Reference"), strict=True):
            image.set_clim(0, float(np.max([each.get_clim() for each in shown])))
            image.axes.set_title(title)
        figure.colorbar(shown[1], label="density over uniform")
        right.plot(errors, "o-")
        right.set(xlabel="band", ylabel="relative error", xticks=range(len(errors)))
        figure.suptitle(f"Relative error {self.relative_error:.3g}")
        return figure
