"""Multi-block ADMM between parties that keep their costs private."""
