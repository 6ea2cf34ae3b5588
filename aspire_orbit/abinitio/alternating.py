"""The paper's scheme for single images: linear solves for the distribution and the map in turn.

Both moments are linear in the distribution, and the first is linear in the map. The second is
quadratic in the map, so there the map's solve is that of the linearised equations.
"""

import numpy as np

from aspire_orbit.abinitio.image_equations import Equations, State, least_squares, solve_ridged

_SETTLED = 1e-4  # The share of the misfit that a step must remove.
_MOST_DAMPING = 1e4  # If even so short a step gains nothing, this is a minimum.
_FIRST_SIZE = 0.3  # Of a random start, in spreads of the prior.


def signal_from_mean(equations: Equations, views: np.ndarray) -> np.ndarray:
    """The printed step: the smallest map that gives the first moment with these views."""
    images = equations.images(np.zeros(equations.free.shape))
    matrix, offset = equations.in_views(images)
    system = equations.in_signal(images, views)[equations.first] * equations.spreads
    return equations.signal_of(least_squares(system, -(matrix @ views + offset)[equations.first]))


def as_printed(equations: Equations, views: np.ndarray, steps: int) -> State:
    """The map from the first moment alone, then the views from both, until nothing changes."""
    state = equations.state(signal_from_mean(equations, views), None)
    for _ in range(steps - 1):
        last, state = state, equations.state(signal_from_mean(equations, state.views), None)
        if abs(last.misfit - state.misfit) < _SETTLED * state.misfit:
            break
    return state


def alternate(equations: Equations, state: State, steps: int, holds_views: bool = False) -> State:
    """The map from both moments, then the views, until the misfit stops falling.

    The map's solve allows for how the views will answer (variable projection), as solves that
    ignore each other crawl along the valley that they share. It is damped until it gains.
    """
    damping = 1e-2
    for _ in range(steps):
        images = equations.images(state.signal)
        matrix, offset = equations.in_views(images)
        residuals = matrix @ state.views + offset
        system = equations.in_signal(images, state.views) * equations.spreads
        gradient = system.T @ residuals + state.signal[equations.free] / equations.spreads
        normal = system.T @ system
        size = np.trace(normal) / len(normal) + 1
        if not holds_views:
            matrix = matrix * equations.view_spreads
            shared = matrix.T @ system
            normal -= shared.T @ solve_ridged(matrix.T @ matrix, 1, shared)
        while True:
            step = equations.signal_of(solve_ridged(normal, 1 + damping * size, -gradient))
            trial = equations.state(state.signal + step, state.views if holds_views else None)
            if trial.misfit < state.misfit:
                break
            if (damping := damping * 6) > _MOST_DAMPING:
                return state
        last, state, damping = state, trial, damping / 5
        if last.misfit - state.misfit < _SETTLED * state.misfit:
            break
    return state


def random_views(equations: Equations, rng: np.random.Generator) -> np.ndarray:
    """A smooth random density of viewing directions."""
    return equations.view_spreads * rng.normal(0, 0.5, len(equations.view_spreads))


def from_views(
    equations: Equations, views: np.ndarray, steps: int, rng: np.random.Generator
) -> State:
    """One start of the scheme with both moments: a random map is fitted to these views first."""
    guess = equations.signal_of(rng.normal(0, _FIRST_SIZE, len(equations.spreads)))
    state = equations.state(signal_from_mean(equations, views) + guess, views)
    state = alternate(equations, state, steps // 3, holds_views=True)
    return alternate(equations, equations.state(state.signal, None), steps)
