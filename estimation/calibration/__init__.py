"""Fitting the network model to readings: pump curves, tank areas, head loss and demand shapes."""
