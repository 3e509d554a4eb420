"""What the service has learned of its network, as operators see it and as it is kept for a restart."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, Self

from estimation.calibration.calibration import Calibration
from hydraulics.network import Network


@dataclass(frozen=True)
class LearnedModel:
    calibration: Calibration = field(default_factory=Calibration)
    revision: int = 0  # it counts the changes of `calibration` in this process, so that caches can follow them
    changed_at: float | None = None
    fitted_at: float | None = None  # the time of the last fit, whether or not that changed anything
    suspects: Mapping[str, str] = field(default_factory=dict)  # the sensors that it did not believe, and why
    yearly_costs: Mapping[str, float] = field(default_factory=dict)  # of each pump's energy, at its recent use

    def to_json(self, drawn: Network) -> dict[str, Any]:
        return {**vars(self), "calibration": self.calibration.to_json(), "network": _fingerprint(drawn)}

    @classmethod
    def from_json(cls, kept: Mapping[str, Any] | None, drawn: Network) -> Self | None:
        """None where it was learned of another network file, of which its factors say nothing."""
        if not kept or kept["network"] != _fingerprint(drawn):
            return None
        rest = {key: kept[key] for key in ("changed_at", "fitted_at", "suspects", "yearly_costs")}
        return cls(Calibration.from_json(kept["calibration"]), **rest)


def _fingerprint(network: Network) -> str:
    return sha256(network.text.encode(errors="replace")).hexdigest()
