"""The list of open alarms, the alarms about storage, and the webhook that passes alarms on."""
