"""The prox under curved cones. It may import `linalg`, and not `qp`."""
