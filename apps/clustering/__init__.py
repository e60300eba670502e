"""Smart-meter clustering: data holders agree on centroids, and keep their readings.

`inputs` reads the files, and `model` clusters; `Profiles` are all that passes between them.
It may import `coblock`, `coblock.extend` and `tables`.
"""

from coblock.apps.clustering import pictures as pictures  # registers them
from coblock.apps.clustering.consensus import cluster, export_cluster
from coblock.apps.clustering.result import ClusterResult

__all__ = ["ClusterResult", "cluster", "export_cluster"]
