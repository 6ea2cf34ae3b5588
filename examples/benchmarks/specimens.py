"""Made-up molecules with a point group, solid or hollow, and single images of any map."""

from pathlib import Path

import finufft
import mrcfile
import numpy as np
import pandas as pd
import starfile
from scipy import fft
from scipy.spatial.transform import Rotation

from aspire_orbit.basis.crop import resample
from aspire_orbit.basis.grids import soft_ball
from aspire_orbit.so3.symmetry import point_group
from aspire_orbit.storage import read_map, write_map

GROUPS = [*(f"{family}{n}" for family in "CD" for n in range(2, 8)), "T", "O", "I"]
_POLYHEDRAL_SUBGROUPS = {
    "T": "C1 C2 C3 D2 T",
    "O": "C1 C2 C3 C4 D2 D3 D4 T O",
    "I": "C1 C2 C3 C5 D2 D3 D5 T I",
}
BEADS, BEADS_IN_A_DOMAIN = 480, 12
RADIUS, SHELL_RADIUS, BEAD_WIDTH = 0.36, 0.31, 0.022  # In box lengths.
IMAGE_PIXEL = 6.0  # Å
WAVELENGTH, ABERRATION, AMPLITUDE_CONTRAST = 0.019687, 2.7e7, 0.1  # At 300 kV; lengths in Å.


def is_subgroup(name: str, of: str) -> bool:
    """Whether a molecule with the point group `of` has the symmetry `name` too."""
    name, of = ("I" if each[0] == "I" else each for each in (name, of))
    if of in _POLYHEDRAL_SUBGROUPS:
        return name in _POLYHEDRAL_SUBGROUPS[of].split()
    if name in _POLYHEDRAL_SUBGROUPS or (name[0], of[0]) == ("D", "C"):
        return False
    return int(of[1:]) % int(name[1:]) == 0 or (name, of[0]) == ("C2", "D")


def assembly(group: str, is_hollow: bool, seed: int, size: int = 32) -> np.ndarray:
    """`(size,) * 3`: copies of one subunit of globular domains, with RELION's symmetry axes."""
    rng, rotations = np.random.default_rng(seed), point_group(group)
    count = max(3, BEADS // BEADS_IN_A_DOMAIN // len(rotations))
    centres = Rotation.random(count, rng).apply([0, 0, 1])
    centres *= SHELL_RADIUS if is_hollow else RADIUS * rng.uniform(0.02, 0.6, (count, 1)) ** (1 / 3)
    beads = np.repeat(centres, BEADS_IN_A_DOMAIN, 0)
    beads += rng.normal(0, 0.022 if is_hollow else 0.035, beads.shape)
    points = np.einsum("gij,bj->igb", rotations, beads).reshape(3, -1, 1)
    axis = (np.arange(size) - size // 2) / size
    x, y, z = np.exp(-0.5 * ((axis - points) / BEAD_WIDTH) ** 2)
    density = np.einsum("bz,by,bx->zyx", z, y, x, optimize=True)
    return (density * soft_ball(size, size / 2 - 1, 2)).astype(np.float32)


def projections(volume: np.ndarray, rotations: Rotation, shifts: np.ndarray) -> np.ndarray:
    """`(n, L, L)` spectra of central slices, moved by `(n, 2)` pixels, in the order of an FFT."""
    size = len(volume)
    ky, kx = np.meshgrid(*[2 * np.pi * fft.fftfreq(size)] * 2, indexing="ij")
    waves = np.stack([kx.ravel(), ky.ravel()])
    x, y, z = (rotations.as_matrix()[:, :, :2] @ waves).swapaxes(0, 1).reshape(3, -1)
    slices = finufft.nufft3d2(z, y, x, volume.astype(complex), eps=1e-4, nthreads=1)
    slices = slices.reshape(len(shifts), -1) * np.exp(-1j * shifts @ waves)
    return slices.reshape(-1, size, size) * (np.hypot(kx, ky) < np.pi)


def write_images(folder: Path, map_path: Path, n: int, snr: float, size: int, seed: int) -> None:
    """`particles.star` and `truth.mrc`: uniform views at 1 to 2 µm, in white noise.

    `snr` is the power ratio over the whole image, after the CTF.
    """
    rng, volume = np.random.default_rng(seed), read_map(map_path)[0]
    volume = resample(volume[None], size)[0] * soft_ball(size, size / 2, 2)
    defoci = rng.choice(np.linspace(1e4, 2e4, 10).round(), n)
    squares = np.add.outer(*[fft.fftfreq(size, IMAGE_PIXEL) ** 2] * 2)
    phases = np.pi * WAVELENGTH * squares * defoci[:, None, None]
    phases -= np.pi / 2 * ABERRATION * WAVELENGTH**3 * squares**2
    spectra = projections(volume, Rotation.random(n, rng), rng.normal(0, size / 32, (n, 2)))
    spectra *= np.sin(phases + np.arcsin(AMPLITUDE_CONTRAST))
    clean = fft.fftshift(fft.ifft2(spectra).real, axes=(1, 2))
    images = np.sqrt(snr) * clean / clean.std() + rng.standard_normal(clean.shape)

    folder.mkdir(parents=True, exist_ok=True)
    write_map(folder / "truth.mrc", volume, IMAGE_PIXEL)
    with mrcfile.new(folder / "images.mrcs", images.astype(np.float32), overwrite=True) as file:
        file.set_image_stack()
        file.voxel_size = IMAGE_PIXEL
    optics = {
        "rlnOpticsGroup": [1],
        "rlnVoltage": 300,
        "rlnSphericalAberration": ABERRATION / 1e7,
        "rlnAmplitudeContrast": AMPLITUDE_CONTRAST,
        "rlnImagePixelSize": IMAGE_PIXEL,
        "rlnImageSize": size,
        "rlnImageDimensionality": 2,
    }
    rows = {
        "rlnImageName": [f"{i + 1:06d}@images.mrcs" for i in range(n)],
        "rlnMicrographName": [f"{defocus:.0f}.mrc" for defocus in defoci],
        "rlnOpticsGroup": 1,
        "rlnDefocusU": defoci,
        "rlnDefocusV": defoci,
        "rlnDefocusAngle": 0.0,
    }
    tables = {"optics": pd.DataFrame(optics), "particles": pd.DataFrame(rows)}
    starfile.write(tables, folder / "particles.star")
