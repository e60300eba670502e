"""Applications built on the public API."""
