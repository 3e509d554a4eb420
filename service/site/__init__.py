"""Loading a site: its file, network, tariff and histories, checked against each other."""
