"""The long-running processes: the service, and the plant to practise on."""
