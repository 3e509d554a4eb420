"""Model runs and solves, in processes that can be killed at a deadline."""
