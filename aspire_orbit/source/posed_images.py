"""Some images of an `ImageSource`, with poses and true filters. Importing this imports ASPIRE."""

import numpy as np
from aspire.source.image import IndexedSource
from aspire.volume import SymmetryGroup

from aspire_orbit.errors import InputError
from aspire_orbit.so3.symmetry import embedding, point_group
from aspire_orbit.source.aspire_filters import SourceTransfers
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.source.images import AspireImages
from aspire_orbit.source.particle_images import ParticleImageSource
from aspire_orbit.storage import FoundPoses
from aspire_orbit.storage.tilts.image_list import ImageList


def posed_images(
    source: VolumeSource, poses: FoundPoses, symmetry: str, is_inverted: bool
) -> IndexedSource:
    """The images at `poses.indices`, whose filters have the sign that makes the protein bright."""
    sign = -source.contrast if is_inverted else source.contrast
    if isinstance(source, AspireImages) and source.origin is not None:
        images, indices = source.origin, source.rows[poses.indices]
    elif isinstance(source, SubtomogramSource) and isinstance(source.particles, ImageList):
        whole = source.particles.on_grid(source.particles.whole_grid())
        images, indices = ParticleImageSource.of(whole), poses.indices
        sign *= images.ctf_sign
    else:
        raise InputError(f"`oriented_source` needs single images, which {source.name} are not")

    pixel_size = source.pixel_size if isinstance(source, AspireImages) else images.pixel_size
    transfers = SourceTransfers.of(images, pixel_size)
    used, filter_indices = np.unique(transfers.indices[indices], return_inverse=True)
    group, rotations = _in_aspires_frame(symmetry, poses.rotations.swapaxes(1, 2))
    posed = IndexedSource(images, indices)
    posed._mutable, posed.has_true_filters = True, True
    # Whole columns are replaced, since ASPIRE would cast new values to the old column's type.
    for label in posed.get_metadata(as_dict=True):
        if label.startswith(("_rlnAngle", "_rlnOriginX", "_rlnOriginY", "_rlnSymmetryGroup")):
            posed.pop_metadata(label)
    posed.unique_filters = [transfers.filters[index].times(sign) for index in used]
    posed.filter_indices, posed.symmetry_group = filter_indices, group
    posed.rotations, posed.offsets = rotations, poses.shifts[:, :2] / (pixel_size or 1)
    posed.amplitudes = np.ones(posed.n)
    posed.set_metadata("_rlnRandomSubset", poses.halves.astype(int) + 1)
    posed._mutable = False
    return posed


def _in_aspires_frame(symmetry: str, rotations: np.ndarray) -> tuple[SymmetryGroup, np.ndarray]:
    """ASPIRE's group, and the `(n, 3, 3)` rotations of a map that has its axes."""
    ours, group = point_group(symmetry), SymmetryGroup.parse(symmetry)
    if abs(ours[:, None] - group.matrices).max((2, 3)).min(1).max() < 1e-4:
        return group, rotations
    return group, embedding(ours, group.matrices) @ rotations
