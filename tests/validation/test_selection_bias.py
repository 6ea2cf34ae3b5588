"""Noise that a template picker chose, beside real particles that match the template as well."""

import numpy as np
import pytest
import starfile
from molecules import molecule

from aspire_orbit import ArrayVolumeSource, VolumeSimulation, reconstruct
from aspire_orbit.basis.grids import filter_boxes, wave_numbers
from aspire_orbit.so3.wigner import relion_angles

N, SIZE, PEAK = 600, 16, 6.0
TEMPLATE = filter_boxes(molecule(SIZE), np.minimum(wave_numbers(SIZE) / 3, 1))


def picks(folder, are_real):
    """Noise that is conditioned on being an extreme match, or else noise plus the template."""
    simulation = VolumeSimulation(TEMPLATE, N, "uniform", noise_variance=1e-12)
    templates = simulation.read()[0].reshape(N, -1)
    templates /= np.linalg.norm(templates, axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(templates.shape)
    added = (
        np.full(N, PEAK)
        if are_real
        else rng.gumbel(PEAK, 1 / PEAK, N) - np.vecdot(noise, templates)
    )
    boxes = (noise + added[:, None] * templates).reshape(N, SIZE, SIZE, SIZE)
    star = folder / "in.star"
    ArrayVolumeSource(boxes, 15.0).save(star)
    tables = starfile.read(star)
    angles = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
    tables["particles"][angles] = relion_angles(simulation.matrices)
    starfile.write(tables, star)
    return star


def solve(star, **options):
    return reconstruct(star, ell_max=2, shells=3, diameter=230, **options)


@pytest.mark.parametrize(
    "options", [{"poses": "keep"}, {"reference": TEMPLATE}], ids=["keep", "reference"]
)
def test_picked_noise_is_not_reliable_although_its_average_is_the_template(tmp_path, options):
    result = solve(picks(tmp_path, False), **options)
    assert np.corrcoef(result.maps[0, 0].ravel(), TEMPLATE.ravel())[0, 1] > 0.8
    assert not result.reliable
    assert "template bias" in result.summary["warnings"][0]
    assert result.summary["classes"][0]["score_scatter"] < 0.8


def test_particles_of_the_same_strength_are_reliable(tmp_path):
    result = solve(picks(tmp_path, True), poses="keep")
    assert result.reliable
    assert result.summary["classes"][0]["score_scatter"] == pytest.approx(1, abs=0.12)
