"""The operator console: static pages that use the public API and nothing else."""
