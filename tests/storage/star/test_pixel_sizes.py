import pytest
from storage.small_files import cube, optics, read_all, write_boxes, write_list, write_mrc

from aspire_orbit.errors import InputError
from aspire_orbit.storage import open_particles

DETECTOR = {"DetectorPixelSize": 15, "Magnification": 50000}


@pytest.mark.parametrize(
    ("option", "before", "columns", "header", "expected", "warns"),
    [
        (7, optics(), {}, 0, 7, True),
        (None, optics(), DETECTOR, 0, 2.5, True),
        (None, optics(), {}, 2.501, 2.5, False),
        (None, "", DETECTOR, 4, 3, True),
        (None, "", {"PixelSize": 5}, 4, 4, True),
        (None, "", {"PixelSize": 5}, 1, 5, False),
        (None, "", {}, 1, 1, True),
        (None, optics(ImagePixelSize=0), {}, 4, 4, False),
    ],
)
def test_order_of_trust(tmp_path, option, before, columns, header, expected, warns):
    names = write_boxes(tmp_path, ["sub/0.mrc"], header)
    path = write_list(tmp_path / "p.star", names, before, **columns)
    particles = open_particles(path, pixel_size=option)
    assert (particles.pixel_size, bool(particles.warnings)) == (expected, warns)


@pytest.mark.parametrize("option", [None, 0, -1, float("nan")])
def test_no_usable_pixel_size(tmp_path, names, option):
    with pytest.raises(InputError, match="--pixel-size"):
        open_particles(write_list(tmp_path / "p.star", names, ""), pixel_size=option)


def test_the_option_stands_only_for_groups_of_one_pixel_size(tmp_path, names):
    groups = optics(OpticsGroup=[3, 1, 2], ImagePixelSize=[2, 4, 2])
    path = write_list(tmp_path / "p.star", names, groups, OpticsGroup=[2, 3, 2])
    assert open_particles(path).pixel_size == 2
    write_list(path, names, groups, OpticsGroup=[1, 3, 1])
    with pytest.raises(InputError, match="several pixel sizes"):
        open_particles(path, pixel_size=2)


def test_groups_that_no_row_names_must_agree(tmp_path, names):
    path = write_list(tmp_path / "p.star", names, optics(OpticsGroup=[1, 2], ImagePixelSize=[2, 3]))
    path.write_text(path.read_text().replace("_rlnOpticsGroup", "_rlnGroupNumber", 1))
    with pytest.raises(InputError, match="mixes pixel sizes: 2 Å"):
        open_particles(path)


def test_rows_of_an_old_list_must_share_enough_of_their_boxes(tmp_path, names):
    path = write_list(
        tmp_path / "p.star", names, "", DetectorPixelSize=[2, 2, 3], Magnification=1e4
    )
    with pytest.raises(InputError, match="of 2 Å, 12 pixels of 3 Å, which share only 8"):
        open_particles(path)


def test_headers_must_agree_where_they_are_the_source(tmp_path):
    write_boxes(tmp_path, ["0.mrc", "1.mrc", "2.mrc"], 2)
    write_mrc(tmp_path / "0.mrc", cube(), 3)
    with pytest.raises(InputError, match=r"0\.mrc \(row 1 .*3 Å among boxes of 2 Å"):
        read_all(open_particles(tmp_path))
    assert len(read_all(open_particles(tmp_path, pixel_size=2))) == 3


def test_stated_box_size_that_differs_is_reported(tmp_path, names):
    (warning,) = open_particles(
        write_list(tmp_path / "p.star", names, optics(ImageSize=24))
    ).warnings
    assert "rlnImageSize" in warning
