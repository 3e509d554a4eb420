"""What the closed loop would have cost over a recorded period."""
