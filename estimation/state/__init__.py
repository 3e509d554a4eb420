"""The state estimator: tank levels, zone demands and pump wear, from checked readings."""
