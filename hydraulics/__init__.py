"""The only code that touches EPANET: networks, snapshots, replays and sensitivities."""
