"""From readings to a verified plan: estimate, forecast, plan, and fall back."""
