"""scopf."""
