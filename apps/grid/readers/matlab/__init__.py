"""MATLAB's files: the variables of a .m file, evaluated but never run, or of a .mat file.

It knows nothing of grids, and imports no other reader.
"""
