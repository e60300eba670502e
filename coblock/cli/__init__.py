"""The coblock command."""
