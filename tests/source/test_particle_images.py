"""A list means the same by path, through `RelionSource` and through `ParticleImageSource`."""

import mrcfile
import numpy as np
import pytest
from aspire.operators import evaluate_src_filters_on_grid
from aspire.source import RelionSource

from aspire_orbit import InputError, ParticleImageSource, SubtomogramSource
from aspire_orbit.source.image_blocks import read_images
from aspire_orbit.source.images import AspireImages

N, SIZE = 12, 24
LISTS = {
    "plain": ({}, {}),
    "phase plate": ({}, {"PhaseShift": np.linspace(40, 120, N)}),
    "B factor": ({}, {"CtfBfactor": np.full(N, 300), "CtfScalefactor": np.linspace(0.5, 1, N)}),
    "flipped": ({"CtfDataArePhaseFlipped": 1}, {}),
    "premultiplied": ({"CtfDataAreCtfPremultiplied": 1}, {"PhaseShift": np.full(N, 30)}),
}


def write_list(folder, optics, columns, dtype=np.float32):
    pixels = np.random.default_rng(0).normal(size=(N, SIZE, SIZE)).astype(dtype)
    mrcfile.write(folder / "images.mrcs", pixels, voxel_size=4)
    optics = {
        "OpticsGroup": 1,
        "Voltage": 300,
        "SphericalAberration": 2.7,
        "AmplitudeContrast": 0.1,
        "ImagePixelSize": 4,
    } | optics
    columns = {
        "ImageName": [f"{i + 1}@images.mrcs" for i in range(N)],
        "OpticsGroup": [1] * N,
        "DefocusU": np.tile([2e4, 3e4], N // 2),
        "DefocusV": [1.8e4] * N,
        "DefocusAngle": [35] * N,
    } | columns
    lines = ["data_optics", "loop_", *(f"_rln{label}" for label in optics)]
    lines += [" ".join(map(str, optics.values())), "", "data_particles", "loop_"]
    lines += [f"_rln{label}" for label in columns]
    lines += [" ".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    (folder / "particles.star").write_text("\n".join(lines) + "\n")
    return str(folder / "particles.star"), pixels


@pytest.mark.parametrize("kind", LISTS)
def test_every_reader_gives_the_same_data(kind, tmp_path):
    star, _ = write_list(tmp_path, *LISTS[kind])
    products, squares, _ = read_images(SubtomogramSource(star))
    for images in (RelionSource(star), ParticleImageSource(star)):
        for source, gain in ((images, 1), (images.downsample(16), SIZE / 16)):
            found, weights, _ = read_images(AspireImages(source))
            expected = products[:, : found.shape[1]]
            # Noise has no contrast to find, so the sign is free.
            found *= gain * np.sign(np.vdot(found, expected).real)
            np.testing.assert_allclose(found, expected, atol=5e-3)
            np.testing.assert_allclose(weights, squares[:, : found.shape[1]], atol=2e-3)


def test_float16_with_its_metadata(tmp_path):
    columns = {"OriginXAngst": np.arange(N), "OriginYAngst": [2] * N, "RandomSubset": [1, 2] * 6}
    columns |= {"AngleRot": [10] * N, "AngleTilt": [20] * N, "AnglePsi": [30] * N}
    star, pixels = write_list(tmp_path, {}, columns, np.float16)
    images = ParticleImageSource(star, symmetry_group="D2")
    np.testing.assert_array_equal(images.images[[7, 2]].asnumpy(), pixels[[7, 2]])
    np.testing.assert_allclose(images.downsample(12).offsets[4], [0.5, 0.25])
    np.testing.assert_allclose(np.degrees(images.angles[0]), [10, 20, 30], atol=1e-3)
    assert "12 images of 24 × 24 pixels at 4 Å" in repr(images)

    images.save(tmp_path / "saved.star")
    saved = RelionSource(str(tmp_path / "saved.star"))
    assert str(saved.symmetry_group) == "D2"
    ours, theirs = map(evaluate_src_filters_on_grid, (images, saved))
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    small = evaluate_src_filters_on_grid(images.downsample(12))
    np.testing.assert_allclose(small, ours[6:18, 6:18], atol=1e-4)


def test_a_bare_stack_has_no_ctf(tmp_path):
    write_list(tmp_path, {}, {})
    assert (evaluate_src_filters_on_grid(ParticleImageSource(tmp_path / "images.mrcs")) == 1).all()


@pytest.mark.parametrize(
    "wrong", [{"path": 3}, {"pixel_size": "4"}, {"data_folder": 1}, {"symmetry_group": "X"}]
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=f"`{next(iter(wrong))}`"):
        ParticleImageSource(**{"path": "particles.star"} | wrong)


def test_boxes_are_refused(tomo):
    with pytest.raises(InputError, match="not single images"):
        ParticleImageSource(tomo[1])
