"""What tags hold, turned into readings, settings and times, and back."""
