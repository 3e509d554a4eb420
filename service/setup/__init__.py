"""Setting a site up: `init` drafts its file, and `check` tests it."""
