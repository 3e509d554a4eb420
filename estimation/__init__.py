"""Reading checks, the state estimate and the demand forecast."""
