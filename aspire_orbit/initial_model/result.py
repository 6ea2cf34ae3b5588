"""What the search hands to the refinement, and how a checkpoint holds it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from aspire_orbit.initial_model.evidence import SearchReport
from aspire_orbit.initial_model.search_setup import SearchSetup
from aspire_orbit.likelihood.expectation import Expectation
from aspire_orbit.likelihood.junk import JunkClass
from aspire_orbit.likelihood.model import Model
from aspire_orbit.observation.observer import Observer


@dataclass(frozen=True)
class InitialModel:
    model: Model
    junk: JunkClass
    empty_pick_penalty: float
    """See `residuals.empty_pick_penalty`."""
    scales: np.ndarray
    """`(n,)` the scale correction of every pick of the source."""
    overfit: np.ndarray
    """`(K,)` what a particle's own noise in these maps adds to its log-likelihood, on average."""
    report: SearchReport
    setup: SearchSetup
    observer: Observer
    expectation: Expectation

    def to_arrays(self) -> dict[str, Any]:
        return {
            **self.model.to_arrays(),
            **self.junk.to_arrays(),
            "empty_pick_penalty": self.empty_pick_penalty,
            "scales": self.scales,
            "overfit": self.overfit,
            "report": self.report.to_json(),
            "setup": json.dumps(asdict(self.setup)),
        }

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, np.ndarray],
        build: Callable[[SearchSetup], tuple[Observer, Expectation]],
    ) -> "InitialModel":
        """`build` gives the noise model and the E step of a setup."""
        saved = json.loads(str(arrays["setup"]))
        setup = SearchSetup(**saved | {"noise_sample": tuple(saved["noise_sample"])})
        observer, expectation = build(setup)
        model = Model.from_arrays(expectation.basis, arrays)
        return cls(
            model,
            JunkClass.from_arrays(arrays),
            float(arrays["empty_pick_penalty"]),
            arrays["scales"],
            arrays["overfit"],
            SearchReport.from_json(str(arrays["report"])),
            setup,
            observer,
            expectation.covering(model.shift_sigma),
        )
