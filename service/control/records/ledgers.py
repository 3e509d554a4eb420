"""All that has counted towards the bills and the rules so far. It outlasts a restart."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from service.control.records.load_profile import LoadProfile
from service.control.records.meter_ledger import MeterLedger
from service.control.records.volume_ledger import VolumeLedger


@dataclass
class Ledgers:
    meters: defaultdict[str, MeterLedger] = field(default_factory=lambda: defaultdict(MeterLedger))  # by name
    loads: defaultdict[str, LoadProfile] = field(default_factory=lambda: defaultdict(LoadProfile))  # by meter
    volumes: VolumeLedger = field(default_factory=VolumeLedger)
    pump_kw: dict[str, float] = field(default_factory=dict)  # what each drew when it last ran

    @classmethod
    def from_json(cls, kept: Mapping[str, Any]) -> Self:
        ledgers = cls(volumes=VolumeLedger(**kept.get("volumes", {})), pump_kw=kept.get("pump_kw", {}))
        ledgers.meters.update({name: MeterLedger.from_json(each) for name, each in kept.get("meters", {}).items()})
        ledgers.loads.update({name: LoadProfile(**each) for name, each in kept.get("loads", {}).items()})
        return ledgers

    def to_json(self) -> dict[str, Any]:
        return {
            "meters": {name: ledger.to_json() for name, ledger in self.meters.items()},
            "loads": {name: asdict(profile) for name, profile in self.loads.items()},
            "volumes": asdict(self.volumes),
            "pump_kw": self.pump_kw,
        }
