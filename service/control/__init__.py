"""The closed loop. The API knows it only through `operators.interface.OperatorInterface`."""
