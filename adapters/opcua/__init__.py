"""The OPC UA client that reads and commands a site."""
