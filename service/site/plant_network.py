"""A second network file that stands for the real plant, while the loop knows only the site's model."""

from pathlib import Path

from domain.errors import InputError
from domain.site import Site
from domain.text import listed
from hydraulics.consumers import connect_consumers
from hydraulics.inp_file import open_network
from hydraulics.network import LinkKind, Network
from service.site.validation import site_faults


def open_plant_network(path: Path, site: Site, model: Network) -> Network:
    """Pipes and junctions may differ from the model's, but for those that the site names. Raises `InputError`."""
    plant = open_network(path, site.network_encoding, {*model.node_ids, *model.link_ids})
    try:
        plant = connect_consumers(plant, site.equitable.consumers)
    except InputError as error:
        raise InputError(f"--plant: {error}") from None
    faults = []
    for (kind, drawn), real in zip(_equipment(model).items(), _equipment(plant).values(), strict=True):
        if missing := [name for name in drawn if name not in real]:
            faults.append(f"it lacks the {kind} {listed(missing)}")
        if extra := [name for name in real if name not in drawn]:
            faults.append(f"the model lacks its {kind} {listed(extra)}")
    if missing := [link for link in model.switched_links if link not in plant.link_index]:
        faults.append(f"it lacks links that the model's controls switch: {listed(missing)}")
    faults = faults or [f"{fault.key[0]}: {fault.message}" for fault in site_faults(site, plant)]
    if plant.start_clock != model.start_clock:
        faults.append("its Start ClockTime under [TIMES] is another")
    if faults:
        lines = "".join(f"\n  {fault}" for fault in dict.fromkeys(faults))
        raise InputError(f"--plant: {plant.name} does not match the model, {model.name}:{lines}")
    return plant


def _equipment(network: Network) -> dict[str, list[str]]:
    kinds = zip(network.link_ids, network.link_kinds.tolist(), strict=True)
    return {
        "tanks": [tank.id for tank in network.tanks],
        "reservoirs": [network.node_ids[node] for node in network.source_nodes],
        "pumps": [pump.id for pump in network.pumps],
        "valves": [f"{link} ({LinkKind(kind).name})" for link, kind in kinds if kind > LinkKind.PUMP],
    }
