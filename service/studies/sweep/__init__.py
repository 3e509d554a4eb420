"""Many simulations at once, over seeds, methods and tariffs, summed up in one table."""
