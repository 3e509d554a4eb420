"""A simulated plant: EPANET with instruments and a PLC, and an OPC UA server in front of it."""
