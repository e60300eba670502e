"""An application in a package of its own: share a total, with each party near its wish."""
