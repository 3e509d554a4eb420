"""What holds whatever a plan says: the guard, margins, and handing stations back to their PLCs."""
