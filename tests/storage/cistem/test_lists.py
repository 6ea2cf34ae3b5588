import numpy as np
import pytest
from storage.projects import assert_close, euler, stack
from storage.small_files import loop, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles

ROWS = {"PositionInStack": [3, 1, 2], "AnglePsi": 70, "AngleTheta": 50, "AnglePhi": 30}
ROWS |= {"XShift": 2, "YShift": -3, "Defocus1": 9000, "PixelSize": 4}
ROWS |= {"MicroscopeVoltagekV": 200, "MicroscopeCsMM": 2.7, "AmplitudeContrast": 0.1}


def opened(folder, **changes):
    (folder / "p.star").write_text(loop("", **ROWS | changes).replace("_rln", "_cisTEM"))
    return open_particles(folder / "p.star")


@pytest.mark.parametrize("phase", [90, np.pi / 2])
def test_conventions(tmp_path, phase):
    write_mrc(tmp_path / "p.mrc", stack(0))
    particles = opened(tmp_path, PhaseShift=phase)
    assert_close(particles.read_tilts(0).images, stack(0)[2:])
    assert_close(particles.read_tilts(0).phase_shift, [np.pi / 2])
    assert_close(particles.facts.rotations[0], euler(30, 50, 70))
    assert_close(particles.facts.shifts[0], [-2, 3, 0])


def test_inactive_rows_are_accounted_for(tmp_path):
    write_mrc(tmp_path / "p.mrc", stack(0))
    particles = opened(tmp_path, ImageActivity=[-1, 0, 1], Occupancy=[100, 100, 0])
    assert particles.left_out == {0: "inactive", 2: "zero occupancy"}


def test_a_stack_is_guessed_only_if_no_other_fits(tmp_path):
    write_mrc(tmp_path / "a.mrc", stack(0))
    assert "a.mrc" in opened(tmp_path).warnings[0]
    write_mrc(tmp_path / "b.mrc", stack(1))
    with pytest.raises(InputError, match="several fit"):
        opened(tmp_path)
    particles = opened(tmp_path, StackFilename="'/gone/b.mrc'")
    assert_close(particles.read_tilts(0).images, stack(1)[2:])
