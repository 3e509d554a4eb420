"""report.html: a finished run beside today's operation, in one file with no script."""
