"""The side that holds the couplings and sequences the rounds."""
