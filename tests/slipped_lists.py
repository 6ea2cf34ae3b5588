"""Images cut out of larger fields, as from micrographs, whose list a test may falsify."""

from dataclasses import dataclass

import mrcfile
import numpy as np
import pandas as pd
import starfile
from scipy import fft
from scipy.spatial.transform import Rotation

SIZE, FIELD, PIXEL = 48, 72, 3.5
DEFOCUS = ["rlnDefocusU", "rlnDefocusV"]


@dataclass
class Session:
    images: np.ndarray
    rows: pd.DataFrame
    optics: pd.DataFrame
    rotations: np.ndarray

    def in_second_group(self, chosen):
        self.optics = pd.concat([self.optics, self.optics.assign(rlnOpticsGroup=2)])
        self.rows.loc[chosen, "rlnOpticsGroup"] = 2
        return chosen

    def save(self, folder):
        with mrcfile.new(folder / "images.mrcs", self.images, overwrite=True) as file:
            file.set_image_stack()
        names = [f"{i + 1}@images.mrcs" for i in range(len(self.rows))]
        tables = {"optics": self.optics, "particles": self.rows.assign(rlnImageName=names)}
        starfile.write(tables, folder / "particles.star")
        return folder / "particles.star"


def ctfs(rows, size):
    """At 300 kV, with 2.7 mm and 10% amplitude contrast, on the `rfft2` grid."""
    ky, kx = np.meshgrid(fft.fftfreq(size, PIXEL), fft.rfftfreq(size, PIXEL), indexing="ij")
    columns = (*DEFOCUS, "rlnDefocusAngle", "rlnPhaseShift")
    u, v, angle, shift = (rows[name].to_numpy("f4")[:, None, None] for name in columns)
    azimuth, squared = np.arctan2(ky, kx).astype("f4"), (0.019687 * (kx**2 + ky**2)).astype("f4")
    defocus = (u + v) / 2 + (u - v) / 2 * np.cos(2 * (azimuth - np.radians(angle)))
    phase = np.pi * squared * (defocus - 1.35e7 * 0.019687 * squared)
    return np.sin(phase + np.radians(shift) + 0.10017)


def session(micrographs=6, each=50, phase_shift=0.0, treat=None, ice=0.7, seed=0):
    """`treat` gives from the CTFs what the fields are multiplied by before the boxes are cut."""
    rng, n = np.random.default_rng(seed), micrographs * each
    of_row = np.arange(n) // each
    defocus = rng.permutation(np.linspace(9000, 19000, micrographs))[of_row]
    rows = pd.DataFrame(
        {
            "rlnMicrographName": [f"movies/m{i}.mrc" for i in of_row],
            "rlnOpticsGroup": 1,
            "rlnDefocusU": defocus + 300,
            "rlnDefocusV": defocus - 300,
            "rlnDefocusAngle": 30.0,
            "rlnPhaseShift": phase_shift,
        }
    )
    rotations = Rotation.random(n, rng).as_matrix()
    atoms = np.rint(rng.uniform(-9, 9, (60, 3)) @ rotations.swapaxes(1, 2)).astype(int) + FIELD // 2
    fields = ice * rng.standard_normal((n, FIELD, FIELD), "f4")
    np.add.at(fields, (np.arange(n)[:, None], atoms[..., 1], atoms[..., 0]), 3)
    transfer = ctfs(rows[::each], FIELD)[of_row]
    spectra = fft.rfft2(fields) * transfer + fft.rfft2(rng.standard_normal(fields.shape, "f4"))
    box = slice((FIELD - SIZE) // 2, (FIELD + SIZE) // 2)
    images = fft.irfft2(spectra * treat(transfer) if treat else spectra)[:, box, box]
    optics = {
        "rlnOpticsGroup": [1],
        "rlnVoltage": 300.0,
        "rlnSphericalAberration": 2.7,
        "rlnAmplitudeContrast": 0.1,
        "rlnImagePixelSize": PIXEL,
        "rlnImageSize": SIZE,
        "rlnImageDimensionality": 2,
    }
    return Session(images.astype("f4"), rows, pd.DataFrame(optics), rotations)
