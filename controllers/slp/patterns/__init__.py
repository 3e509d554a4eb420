"""New patterns of runs: relax the on/off decisions on a linearised model, and round them."""
