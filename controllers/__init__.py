"""The control methods, each behind the protocol in `controllers.protocol`."""
