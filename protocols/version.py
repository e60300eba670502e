"""coblock's version. This is the one place that states it."""

VERSION = "0.3.0"
# For a file from the future. Nobody can know yet which release will be the first to read it.
LATER = f"a later coblock than this one, {VERSION}"
