"""The prox under curved cones. `solver.py` is the way in. It may import `linalg`, and not `qp`."""
