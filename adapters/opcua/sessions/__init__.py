"""The session layer: connecting to a server or a redundant pair, and sending requests on a pool of sessions."""
