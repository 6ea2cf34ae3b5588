import pytest
from storage.projects import stack
from storage.small_files import loop, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles


def test_empty_classes_are_left_out(tmp_path):
    images = stack(0)
    images[1] = 0
    bare = write_mrc(tmp_path / "c.mrcs", images, 1)
    assert open_particles(bare).left_out == {1: "empty class"}
    names = [f"00000{number}@>c.mrcs" for number in (1, 2, 3)]
    (model := tmp_path / "run_model.star").write_text(
        "data_model_general\n_rlnPixelSize 3.5\n"
        + loop("model_classes", ReferenceImage=names, ClassDistribution=[0.9, 0.1, 0])
    )
    particles = open_particles(model)
    assert (particles.kind, particles.pixel_size, [*particles.left_out]) == ("images", 3.5, [1, 2])


def test_maps_are_refused(tmp_path):
    (tmp_path / "m.star").write_text(loop("model_classes", ReferenceImage="class001.mrc"))
    with pytest.raises(InputError, match="3-D classes"):
        open_particles(tmp_path / "m.star")
