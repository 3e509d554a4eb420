"""What the loop knows and keeps: its status, alarms, costs and the pumps' starts."""
