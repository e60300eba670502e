"""How often agents are heard from, and how long silence is borne."""

BEAT_SECONDS = 1.0
PATIENCE_SECONDS = 60.0  # how long either side bears the other's silence, unless told otherwise
JOIN_PATIENCE_FACTOR = 5  # people start hosts by hand, so the first contact may take longer
