"""Is the stated risk honest? Counts the misses over many seeds, on spectra that are hard for probes."""

from collections.abc import Iterator

from devtools.risk import SPECTRA, misses
from devtools.tables import Row

from .harness import Settings, report


def _rows(seeds: int) -> Iterator[Row]:
    for spectrum in SPECTRA:
        for risk in (0.1, 0.01):
            row = misses(spectrum, risk, seeds)
            careless = misses(spectrum, risk, seeds // 4, False)["missed"]
            assert row["missed"] <= risk < careless, (row, careless)
            yield {"spectrum": spectrum, "risk": risk, "seeds": seeds, **row, "missed with no tail bound": careless}


def run(settings: Settings) -> None:
    report("risk", list(_rows(16 if settings.quick else 2000)), settings)
