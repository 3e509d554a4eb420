"""A model with rougher pipes, worn pumps, bursts and fire flows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from domain.actuator import Actuator, Setting
from domain.arrays import Floats
from hydraulics import toolkit as en
from hydraulics.disturbances import Burst, Disturbances, FireFlow, Incident, PumpDamage, lognormal_factors
from hydraulics.equipment import Pump
from hydraulics.model import Model
from hydraulics.network import LinkKind, Network

_LEAST_BURST_PRESSURE = 10.0  # m; a burst is sized at no less
_FLAT_PATTERN = "~flat"


class DisturbedModel(Model):
    def __init__(self, network: Network, actuators: Iterable[Actuator], disturbances: Disturbances) -> None:
        disturbances.check(network)
        bursts = {incident.node for incident in disturbances.incidents if isinstance(incident, Burst)}
        fires = {incident.node for incident in disturbances.incidents if isinstance(incident, FireFlow)}
        if bursts or disturbances.pump_wear:
            pumps = tuple(_worn(pump, 1 - disturbances.pump_wear) for pump in network.pumps)
            network = replace(network, pumps=pumps, has_emitters=network.has_emitters or bool(bursts))
        super().__init__(network, actuators)
        en.closeH(self._p)  # EPANET fits pump curves as it opens the solver
        if disturbances.roughness_error:
            self._roughen(disturbances)
        if disturbances.pump_wear:
            for pump in network.pumps:
                self._wear(pump, 1 - disturbances.pump_wear)
        if disturbances.demand_error or disturbances.demand_bias:
            self.scale_demand(np.ones(len(network.zones.names)))  # first, so that fire flows are left out of it
        self._emitters = {node: en.getnodevalue(self._p, self._number(node), en.EMITTER) for node in bursts}
        if fires:
            en.addpattern(self._p, _FLAT_PATTERN)
        for node in fires:
            en.adddemand(self._p, self._number(node), 0.0, _FLAT_PATTERN, "fire")
        self._fires = fires
        self._undamaged: dict[str, float] = {}  # the share of its head that each damaged pump has left
        en.openH(self._p)

    def apply_incidents(self, incidents: Iterable[Incident], usual_pressures: Floats) -> None:
        """Apply these bursts, fire flows and damage to pumps, and no others, from the next `begin` on.

        Parameters
        ----------
        incidents : iterable of Incident
            Those that are under way. Pump failures are passed over.
        usual_pressures : ndarray, shape (nodes,)
            The pressures in m at which each burst's emitter is sized to give its flow.
        """
        network, p = self.network, self._p
        emitters, draws = dict(self._emitters), dict.fromkeys(self._fires, 0.0)
        undamaged = dict.fromkeys(self._undamaged, 1.0)
        for incident in incidents:
            if isinstance(incident, PumpDamage):
                undamaged[incident.pump] = undamaged.get(incident.pump, 1.0) * (1 - incident.share)
            elif isinstance(incident, FireFlow):
                draws[incident.node] += incident.flow / network.units.flow / en.getoption(p, en.DEMANDMULT)
            elif isinstance(incident, Burst):
                pressure = max(usual_pressures[network.node_index[incident.node]], _LEAST_BURST_PRESSURE)
                emitters[incident.node] += self._emitter(incident.flow, pressure)
        for node, coefficient in emitters.items():
            en.setnodevalue(p, self._number(node), en.EMITTER, float(coefficient))
        for node, draw in draws.items():
            en.setbasedemand(p, self._number(node), en.getnumdemands(p, self._number(node)), draw)
        if undamaged != self._undamaged:
            self._damage(undamaged)

    def file_settings(self, links: Iterable[str]) -> dict[str, Setting]:
        """These links' settings as `restore` takes them, whatever the actuator."""
        actuators, drives, self._actuators, self._drives = self._actuators, self._drives, {}, {}
        settings = self.settings(links)
        self._actuators, self._drives = actuators, drives
        return settings

    def _emitter(self, flow: float, pressure: float) -> float:
        units = self.network.units
        return flow / units.flow / (pressure / units.pressure) ** self.network.emitter_exponent

    def _number(self, node: str) -> int:
        return self.network.node_index[node] + 1

    def _roughen(self, disturbances: Disturbances) -> None:
        pipes = np.flatnonzero(self.network.link_kinds <= LinkKind.PIPE)
        factors = lognormal_factors(
            disturbances.random("roughness").standard_normal(len(pipes)), disturbances.roughness_error
        )
        roughness = self.project.link_values(en.ROUGHNESS)[pipes] * factors
        for pipe, value in zip(pipes.tolist(), roughness.tolist(), strict=True):
            if value > 0:
                en.setlinkvalue(self._p, pipe + 1, en.ROUGHNESS, value)

    def _wear(self, pump: Pump, remaining_share: float) -> None:
        """Give EPANET this worn pump's curves, as its own: other pumps may share the file's."""
        p, link, units = self._p, pump.link + 1, self.network.units
        if len(pump.curve_flows):
            curve = self._add_curve(f"~head{link}", pump.curve_flows / units.flow, pump.curve_heads / units.length)
            en.setheadcurveindex(p, link, curve)
        else:
            en.setlinkvalue(p, link, en.PUMP_POWER, remaining_share * en.getlinkvalue(p, link, en.PUMP_POWER))
        flows = pump.efficiency_flows / units.flow if len(pump.efficiency_flows) else np.ones(1)
        en.setlinkvalue(p, link, en.PUMP_ECURVE, self._add_curve(f"~efficiency{link}", flows, 100 * pump.efficiencies))

    def _damage(self, undamaged: dict[str, float]) -> None:
        en.closeH(self._p)
        for pump in self.network.pumps:
            if (share := undamaged.get(pump.id, 1.0)) != (before := self._undamaged.get(pump.id, 1.0)):
                self._wear(_worn(pump, share), share / before)
        self._undamaged = undamaged
        en.openH(self._p)

    def _add_curve(self, name: str, xs: Floats, ys: Floats) -> int:
        name += f"~{en.getcount(self._p, en.CURVECOUNT)}"  # a pump may be given new curves more than once
        en.addcurve(self._p, name)
        curve = en.getcurveindex(self._p, name)
        for point, (x, y) in enumerate(zip(xs.tolist(), ys.tolist(), strict=True)):
            en.setcurvevalue(self._p, curve, point + 1, x, y)
        return curve


def _worn(pump: Pump, remaining_share: float) -> Pump:
    return replace(
        pump,
        curve_heads=remaining_share * pump.curve_heads,
        water_power=remaining_share * pump.water_power,
        efficiencies=remaining_share * pump.efficiencies,
    )
