"""The most populated views of single images, and each image's turn in plane onto its view."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.report.posed_picks import spread_over

_WANTED = 50  # Images in a view. With fewer than that at hand, the cones widen.
_NARROW, _WIDEST = np.radians([7, 15])
_LARGEST_SHARE = 1 / 24  # Of all distinct directions, so that a dozen cones fit side by side.
_CANDIDATES, _VOTERS = 400, 3000
_FEWEST = 3


@dataclass(frozen=True)
class View:
    """The images whose beam lies within a cone, or within one that is equivalent to it."""

    rotation: np.ndarray
    """The pose at the cone's axis."""
    members: np.ndarray
    """Indices of the images, the nearest to the axis first."""

    def turns(self, rotations: np.ndarray, group: np.ndarray) -> np.ndarray:
        """`(n, 3, 3)`: the poses that take the view's projection to images at `rotations`.

        Each keeps the plane, and turns it over for an image that was seen from behind.
        """
        relative = rotations[:, None] @ (group @ self.rotation.T)
        nearest = relative[np.arange(len(relative)), abs(relative[..., 2, 2]).argmax(1)]
        left, _, right = np.linalg.svd(nearest[:, :2, :2])
        turns = np.zeros_like(nearest)
        turns[:, :2, :2] = left @ right
        turns[:, 2, 2] = np.sign(nearest[:, 2, 2])
        return turns


def cone_angle(n: int, order: int) -> float:
    """In radians, from the axis to the edge, for `n` images and a group of this order."""
    # A cone, its opposite and their symmetry mates cover order × (1 - cos) of the sphere.
    share = min(max(_WANTED / n, order * (1 - np.cos(_NARROW))), _LARGEST_SHARE)
    return float(min(np.arccos(1 - share / order), _WIDEST))


def populated_views(rotations: np.ndarray, group: np.ndarray, count: int) -> list[View]:
    """At most `count` views that share no image, the most populated first."""
    angle, beams = cone_angle(len(rotations), len(group)), rotations[:, 2].astype(np.float32)
    # A fixed shuffle, as even steps could fall in with a pattern in the list.
    shuffled = np.random.default_rng(0).permutation(len(beams))
    candidates, voters = (spread_over(shuffled, most) for most in (_CANDIDATES, _VOTERS))
    votes = np.sum(_cosines(beams[candidates], beams[voters], group) > np.cos(angle), axis=1)
    overlaps = _cosines(beams[candidates], beams[candidates], group) > np.cos(2 * angle)
    views: list[View] = []
    while len(views) < count and votes.any():
        best = votes.argmax()
        votes[overlaps[best]] = 0
        cosines = _cosines(beams[candidates[best], None], beams, group)[0]
        members = np.flatnonzero(cosines > np.cos(angle))
        views.append(View(rotations[candidates[best]], members[np.argsort(-cosines[members])]))
    views.sort(key=lambda view: -len(view.members))
    return [view for view in views if len(view.members) >= _FEWEST]


def _cosines(first: np.ndarray, second: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(a, b)`: of the least angle between two beams, over symmetry mates and both senses."""
    largest = np.zeros((len(first), len(second)), np.float32)
    for member in group.astype(np.float32):
        np.maximum(largest, abs(first @ member @ second.T), out=largest)
    return largest
