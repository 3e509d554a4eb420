"""The demo: the whole service, and a simulated plant for it to run."""
