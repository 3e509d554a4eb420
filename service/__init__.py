"""The command line, the control loop, the guard, the API, the console and reports."""
