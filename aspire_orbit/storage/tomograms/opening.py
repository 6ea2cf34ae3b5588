"""Opening a tomogram in whichever format it has."""

from aspire_orbit.storage.files.streams import FileFault
from aspire_orbit.storage.tomograms.files import TomogramFiles
from aspire_orbit.storage.tomograms.mapped import open_mapped
from aspire_orbit.storage.tomograms.ome_zarr import is_zarr, open_zarr


def open_tomogram(paths: tuple[str, ...]) -> TomogramFiles:
    """One tomogram, or its two halves. Failures are among `streams.FAULTS`."""
    if not any(map(is_zarr, paths)):
        return open_mapped(paths)
    if len(paths) > 1:
        raise FileFault("has halves in OME-Zarr, which are not added. Give the whole tomogram")
    return open_zarr(paths[0])
