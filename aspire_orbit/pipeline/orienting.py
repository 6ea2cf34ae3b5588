"""`OrbitOrient3D`: the pose search as one of ASPIRE's orientation estimators."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from aspire.abinitio import Orient3D
from aspire.source import ImageSource

from aspire_orbit.errors import InputError, OrbitWarning, check_type
from aspire_orbit.pipeline.result import Reconstruction
from aspire_orbit.pipeline.run import reconstruct
from aspire_orbit.so3.symmetry import embedding, point_group
from aspire_orbit.workflow.arguments import check_options
from aspire_orbit.workflow.result import Poses


class OrbitOrient3D(Orient3D):
    """Rotations and shifts of raw particle images, with no class averaging and no reference.

        volume = MeanEstimator(OrbitOrient3D(images).oriented_source).estimate()

    ASPIRE's `OrientedSource(images, OrbitOrient3D(images))` works too, but it keeps the `rejected`
    picks and the source's own filters. Those are wrong after `phase_flip`, and after `downsample`
    unless the source is a `ParticleImageSource`.

    The source's `symmetry_group` is imposed, with its axes where ASPIRE has them. Images cannot
    tell the hand. An `OrbitWarning` says when the map behind the poses is not reliable.

    :param src: Images with their CTF filters. They need no phase flipping or whitening.
    :param diameter: Of the particle, in Å. By default it is measured.
    :param client: A `dask.distributed.Client` to spread the work over.
    :param threads: How many local cores to use. By default all.
    :param progress: Whether to draw progress bars.
    """

    def __init__(
        self,
        src: ImageSource,
        *,
        diameter: float | None = None,
        seed: int = 0,
        client: Any = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        check_type("src", src, ImageSource, "one of ASPIRE's ImageSources")
        check_options(**locals())
        super().__init__(src)
        self._options: dict[str, Any] = {
            "symmetry": str(src.symmetry_group),
            "diameter": diameter,
            "seed": seed,
            "client": client,
            "threads": threads,
            "progress": progress,
        }

    @cached_property
    def result(self) -> Reconstruction:
        """What `reconstruct` found, with its verdict. Symmetry axes are RELION's in its maps."""
        result = reconstruct(self.src, **self._options)
        if not result.reliable:
            causes = " ".join(result.summary["classes"][0]["warnings"])
            warnings.warn(f"The poses are not reliable. {causes}", OrbitWarning, stacklevel=3)
        return result

    @property
    def rejected(self) -> dict[int, str]:
        """By index in `src`, why a pick was left out. Its pose should not be used."""
        return self.result.rejected

    @property
    def oriented_source(self) -> ImageSource:
        """The kept images alone, with their poses, shifts and true CTF."""
        return self.result.oriented_source

    def __repr__(self) -> str:
        state = "not run yet"
        if "result" in vars(self):
            verdict = "reliable" if self.result.reliable else "not reliable"
            state = f"{verdict}, {len(self.rejected)} rejected"
        return f"<OrbitOrient3D: {self.src.n} images, {self.src.symmetry_group}, {state}>"

    def estimate_rotations(self) -> np.ndarray:
        """`(n, 3, 3)` as `Volume.project` takes them: the inverses of `PoseRefiner.rotations`."""
        group = self.src.symmetry_group
        ours = point_group(str(group))
        try:
            frame = embedding(ours, group.matrices)
        except ValueError as error:
            raise InputError(
                "the source's symmetry group is not the one that its name says"
            ) from error
        self.rotations = (frame @ self._poses.rotations.swapaxes(1, 2)).astype(self.dtype)
        return self.rotations

    def estimate_shifts(self) -> np.ndarray:
        """`(n, 2)` in pixels (x, y), as `ImageSource.offsets`."""
        self.shifts = self._poses.shifts[:, :2].astype(self.dtype)
        return self.shifts

    @property
    def _poses(self) -> Poses:
        assert self.result.refiner
        return self.result.refiner.core.result.poses
