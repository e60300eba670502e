"""The prox under linear constraints. `sqp.py` is the way in. It may import `linalg`."""
