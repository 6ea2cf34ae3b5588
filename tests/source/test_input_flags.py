"""A source says what its particles are, also once it is sliced and sent to a worker."""

import pickle

from click.testing import CliRunner
from micrographs import simulate_images
from storage.projects import write_tomograms, xyz
from storage.small_files import loop

from aspire_orbit import SubtomogramSource
from aspire_orbit.commands import main
from aspire_orbit.source.images import as_source

FLAGS = ("is_extracted_boxes", "is_picks", "is_tilt_series", "is_single_images", "has_tilts")


def flags_of(source):
    sent = pickle.loads(pickle.dumps(source[:1]))
    return {name for name in FLAGS if getattr(sent, name)}


def test_boxes(tomo):
    simulation, star = tomo
    assert flags_of(simulation) == flags_of(SubtomogramSource(star)) == {"is_extracted_boxes"}


def test_picks(tmp_path):
    write_tomograms(tmp_path)
    star = tmp_path / "picks.star"
    star.write_text(loop("", TomoName="TS_02", **xyz("Coordinate{}", [100, 44, 24])))
    assert flags_of(SubtomogramSource(star, box=12)) == {"is_picks"}


def test_tilt_series(tmp_path):
    options = ["--stacks", "-n", "8", "--box", "16", "--pixel-size", "9"]
    assert CliRunner().invoke(main, ["simulate", "-o", str(tmp_path), *options]).exit_code == 0
    source = SubtomogramSource(tmp_path / "optimisation_set.star")
    assert flags_of(source) == {"is_tilt_series", "has_tilts"}
    assert flags_of(source.downsample(12)) == {"is_extracted_boxes"}


def test_single_images(tmp_path):
    images = simulate_images(16, 8)
    images.save(tmp_path / "images.star")
    for source in (as_source(images), SubtomogramSource(tmp_path / "images.star")):
        assert flags_of(source) == {"is_single_images", "has_tilts"}
