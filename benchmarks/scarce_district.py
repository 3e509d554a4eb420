"""A hillside district of 24 consumers whose source gives 30% too little, written out as a network and a site file."""

from pathlib import Path

import numpy as np

STREETS, HOUSES = 6, 4
SUPPLY = 0.7  # of the mean demand
PATTERN = "0.4 0.3 0.3 0.4 0.6 1.0 1.6 1.8 1.5 1.2 1.0 1.0 1.1 1.0 0.9 0.9 1.1 1.4 1.6 1.5 1.2 0.9 0.7 0.6"


def write_district(folder: Path, objective: str, valve_each: bool = True, seed: int = 0) -> Path:
    """Streets climb away from the source. There is a valve for each consumer, or else one for each street."""
    random = np.random.default_rng(seed)
    demands = random.uniform(0.5, 2.0, (STREETS, HOUSES))  # L/s
    junctions, pipes, valves, site = ["works 0", "main0 0"], ["feed source works 10 300 130"], [], []
    for street in range(STREETS):
        junctions += [f"main{street + 1} {3 * street}", f"s{street}h0 {3 * street}"]
        pipes.append(f"main{street + 1} main{street} main{street + 1} 300 150 120")
        if valve_each:
            pipes.append(f"s{street}h0 main{street + 1} s{street}h0 5 100 120")
        else:
            valves.append(f"v{street} main{street + 1} s{street}h0 50 TCV 5")
        for house in range(HOUSES):
            node, name, demand = f"s{street}h{house + 1}", f"c{street}{house}", demands[street, house]
            height = 3 * street + random.uniform(0, 2)
            junctions += [f"{node} {height:.2f}", f"{name} {height:.2f} {demand:.3f} day"]
            pipes.append(f"{node} s{street}h{house} {node} 100 100 120")
            if valve_each:
                valves.append(f"v{street}{house} {node} {name} 32 TCV 5")
            else:
                pipes.append(f"{name} {node} {name} 5 50 120")
            area = demand * 3.6 * random.uniform(3, 8) / 2  # three to eight hours of demand
            site.append(f'[[equitable.consumers]]\nnode = "{name}"\ntank_area_m2 = {area:.2f}\ntank_height_m = 2')
            site.append(f'[[sensors]]\ntag = "ns=2;s={name}"\nnode = "{name}.tank"\nquantity = "level"')
    for link in (valve.split()[0] for valve in valves):
        site.append(f'[[actuators]]\ntag = "ns=2;s={link}"\nlink = "{link}"\nkind = "opening"')
    valves.append(f"limit works main0 300 FCV {SUPPLY * demands.sum():.3f}")
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": ["source 45"],
        "PIPES": pipes,
        "VALVES": valves,
        "PATTERNS": [f"day {PATTERN}"],
        "OPTIONS": ["Units LPS"],
    }
    (folder / "district.inp").write_text(
        "".join(f"[{key}]\n" + "\n".join(rows) + "\n" for key, rows in sections.items())
    )
    control = '[control]\nmethod = "equitable"\nperiod = "1 h"\nhorizon = "5 h"'
    head = ['network = "district.inp"', control, f'[equitable]\nobjective = "{objective}"']
    (folder / "site.toml").write_text("\n\n".join([*head, *site]) + "\n")
    return folder / "site.toml"
