"""Smart-meter clustering: data holders agree on centroids, and keep their readings."""

from coblock.apps.clustering import pictures as pictures  # registers them
from coblock.apps.clustering.consensus import cluster, export_cluster
from coblock.apps.clustering.result import ClusterResult

__all__ = ["ClusterResult", "cluster", "export_cluster"]
