"""`OrbitOrient3D`: the pose search as one of ASPIRE's orientation estimators."""

import warnings
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from aspire.abinitio import Orient3D
from aspire.source import ImageSource
from scipy.spatial.transform import Rotation

from aspire_orbit.errors import InputError, OrbitWarning
from aspire_orbit.pipeline.result import Reconstruction
from aspire_orbit.pipeline.run import reconstruct
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.workflow.result import Poses


class OrbitOrient3D(Orient3D):
    """Rotations and shifts of raw particle images, with no class averaging and no reference.

        volume = MeanEstimator(OrientedSource(images, OrbitOrient3D(images))).estimate()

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
        if not isinstance(src, ImageSource):
            raise InputError(f"need one of ASPIRE's ImageSources, not {type(src).__name__}")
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

    def estimate_rotations(self) -> np.ndarray:
        """`(n, 3, 3)` as `Volume.project` takes them: the inverses of `PoseRefiner.rotations`."""
        group = self.src.symmetry_group
        frame = _frame_between(point_group(str(group)), group.matrices)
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


def _frame_between(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """A rotation Q with Q G Qᵀ = H, for two settings of one point group."""

    def fits(frame: np.ndarray) -> bool:
        traces = np.einsum("aij,bij->ab", frame @ ours @ frame.T, theirs)
        return bool((traces.max(1) > 2.999).all())

    if fits(np.eye(3)):
        return np.eye(3)
    axes, targets = (Rotation.from_matrix(group).as_rotvec() for group in (ours, theirs))
    axes, targets = (each[np.linalg.norm(each, axis=1) > 0.01] for each in (axes, targets))
    # Two axes fix a frame. The sense of a half turn's axis is arbitrary, so both are tried.
    pair = axes[[0, np.linalg.norm(np.cross(axes[0], axes), axis=1).argmax()]]
    for images in product(np.r_[targets, -targets], repeat=2):
        if np.allclose(np.inner(images, images), np.inner(pair, pair), atol=1e-2):
            frame = Rotation.align_vectors(images, pair)[0].as_matrix()
            if fits(frame):
                return frame
    raise InputError("the source's symmetry group is not the one that its name says")
