"""The outside world: OPC UA, the database, users' files and the simulated plant."""
