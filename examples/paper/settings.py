"""What each experiment is run with: at full size, and at a tiny size for a quick check."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Setting:
    """One simulated data set. The defaults are those that the paper's sweeps start from."""

    ell_max: int = 5
    shells: int = 5
    n: int = 50_000
    paper_snr: float = 0.5
    rotations: str = "gaussian:1"


@dataclass(frozen=True)
class Plan:
    box: int = 31
    trials: int = 5
    threads: int | None = None

    reconstruction: Setting = Setting(ell_max=10, shells=8)
    detailed_ell_max: int = 13
    table_shells: tuple[int, ...] = (3, 5, 8)

    sweep: Setting = Setting()
    snr_sweep_n: int = 100_000
    snrs: tuple[float, ...] = (0.125, 0.25, 0.5, 1, 2, 4)
    counts: tuple[int, ...] = (1_000, 3_000, 10_000, 30_000, 100_000)
    etas: tuple[float, ...] = (0.25, 0.5, 1, 1.5, 1.75, 2)
    taus: tuple[float, ...] = (0.25, 0.5, 1, 1.5, 2)

    scaling: Setting = Setting(ell_max=3, n=16, paper_snr=2)
    """Where the search for the needed n starts."""
    scaling_error: float = 0.4
    scaling_budget: int = 250_000
    """The noise stops rising once a method needs more samples than this."""

    def sweeps(self) -> dict[str, dict[float, Setting]]:
        """For each sweep, the setting at each of its values."""
        base = self.sweep
        return {
            "snr": {snr: replace(base, paper_snr=snr, n=self.snr_sweep_n) for snr in self.snrs},
            "n": {n: replace(base, n=n) for n in self.counts},
            "eta": {eta: replace(base, rotations=f"restricted:{eta}") for eta in self.etas},
            "tau": {tau: replace(base, rotations=f"gaussian:{tau}") for tau in self.taus},
        }


FULL = Plan()

_SMALL = Setting(ell_max=2, shells=3, n=4_000, paper_snr=8)
TINY = Plan(
    box=15,
    trials=1,
    reconstruction=replace(_SMALL, shells=4),
    detailed_ell_max=3,
    table_shells=(3, 4),
    sweep=_SMALL,
    snr_sweep_n=_SMALL.n,
    snrs=(0.5, 8),
    counts=(200, 20_000),
    etas=(0.5, 2),
    taus=(0.5, 2),
    scaling=replace(FULL.scaling, ell_max=2),
    scaling_budget=3_000,
)
