"""Which rounds of starts are run, in which order."""

from aspire_orbit.initial_model import tuning
from aspire_orbit.initial_model.tuning import Round
from aspire_orbit.likelihood.symmetry import Symmetry


def free_rounds(is_flat: bool) -> list[Round]:
    """The rounds without symmetry."""
    cycles = tuning.FREE_IMAGE_CYCLES * is_flat
    return [round_._replace(max_cycles=cycles) for round_ in tuning.FREE_ROUNDS]


def all_rounds(is_flat: bool, given: tuple[Symmetry, ...]) -> list[Round]:
    """The whole budget, the cheapest and likeliest rounds first.

    Groups that the user has given join the first round, and get the next one to themselves. The
    others are still tried if those fail, to tell whether the given group is the cause.
    """
    first, *free = free_rounds(is_flat)
    polyhedral, axial = (
        [tuning.SYMMETRIC_ROUND._replace(groups=groups) for groups in each]
        for each in (tuning.POLYHEDRAL, tuning.AXIAL)
    )
    names = tuple(dict.fromkeys(group.name for group in given if group.order > 1))
    own = [tuning.SYMMETRIC_ROUND._replace(groups=(name,) * 6) for name in names]
    first = first._replace(groups=first.groups + tuple(name for name in names for _ in range(2)))
    # A polyhedral start costs a tenth of a free one on images, but a third on 3-D particles.
    early = 1 if is_flat else len(free)
    return [first, *own, *free[:early], *polyhedral, *free[early:], *axial]
