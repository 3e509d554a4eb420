"""The closed loop. The API knows it only through `desk.Desk`."""
