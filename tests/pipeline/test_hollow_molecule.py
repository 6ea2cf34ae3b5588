"""Single images of a hollow octahedral molecule, with no symmetry given, a wrong one, and C1."""

import pytest
from micrographs import simulate_images
from molecules import cage

from aspire_orbit import compare, reconstruct


@pytest.fixture(scope="module")
def images():
    return simulate_images(24, 300, snr=1, shift=0.5, pixel_size=6.0, volume=cage(24)).cache()


def test_the_group_is_found_and_imposed(images):
    result = reconstruct(images, threads=1)
    (found,), volume = result.summary["classes"], result.maps[0, 0]
    assert (found["symmetry"], found["suggested_symmetry"]) == ("O", "O")
    assert result.reliable
    assert max(compare(each, cage(24)).correlation for each in (volume, volume[::-1])) > 0.95


def test_a_wrong_group_is_named_as_the_cause(images):
    result = reconstruct(images, symmetry="I", threads=1)
    assert not result.reliable
    assert "The symmetry I does not fit" in " ".join(result.summary["classes"][0]["warnings"])


def test_c1_forbids_the_group(images):
    (found,) = reconstruct(images, symmetry="C1", threads=1).summary["classes"]
    assert found["symmetry"] == "C1"
