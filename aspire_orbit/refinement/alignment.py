"""Moving and comparing maps that are held in a frame's basis."""

from itertools import product

import numpy as np

from aspire_orbit.basis.registration import centre_of_mass, posed, register
from aspire_orbit.observation.frame import Frame
from aspire_orbit.refinement.update import ring_sums, shape_of
from aspire_orbit.so3.wigner import rotate_bands


def mirrored(frame: Frame, signal: np.ndarray) -> np.ndarray:
    """The map's mirror image through its centre, which negates the odd bands."""
    return np.where(frame.basis.layout.band % 2, -signal, signal)


def turned(frame: Frame, signal: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """`r ↦ map(gᵀ r)`, for a `(3, 3)` rotation g."""
    layout = frame.basis.layout
    return layout.join(rotate_bands(layout.split(signal[:, None]), rotation[None]))[:, 0]


def centre_of(frame: Frame, signal: np.ndarray) -> np.ndarray:
    """(x, y, z) of the dense part, in box lengths."""
    return centre_of_mass(frame.basis.ball, _spectrum(frame, signal))


def moved(frame: Frame, signal: np.ndarray, rotation: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """`r ↦ map(gᵀ (r + shift))`."""
    ball, spectrum = frame.basis.ball, _spectrum(frame, signal)

    def signal_of(values: np.ndarray) -> np.ndarray:
        return frame.basis.layout.join(ball.bands_of(values))

    # The lattice lacks zero frequency and the basis's tails. What it cannot carry only turns.
    lost = turned(frame, signal - signal_of(spectrum), rotation)
    return signal_of(posed(ball, spectrum, rotation, shift)) + lost


def correlation(frame: Frame, first: np.ndarray, second: np.ndarray) -> float:
    """Of two shapes as they lie, ring by ring, so that no radial filter changes it."""
    a, b = shape_of(frame, first), shape_of(frame, second)
    powers = np.sqrt(ring_sums(frame, a * a) * ring_sums(frame, b * b))
    return float(a @ b / (np.sum(powers / ring_sums(frame, np.ones(len(a)))) + 1e-30))


def likeness(frame: Frame, first: np.ndarray, second: np.ndarray, enough: float) -> float:
    """The correlation in the best pose and hand, or in the first one tried that gives `enough`."""
    best, fixed = correlation(frame, first, second), _spectrum(frame, shape_of(frame, second))
    for are_centred, signal in product((True, False), (first, mirrored(frame, first))):
        if best >= enough:
            break
        if are_centred:
            spectra = _spectrum(frame, shape_of(frame, signal)), fixed
        else:
            spectra = _spectrum(frame, signal), _spectrum(frame, second)
        pose = register(frame.basis.ball, *spectra, are_centred)
        best = max(best, correlation(frame, moved(frame, signal, *pose), second))
    return best


def _spectrum(frame: Frame, signal: np.ndarray) -> np.ndarray:
    return frame.basis.ball.values_of(frame.basis.layout.split(signal))
