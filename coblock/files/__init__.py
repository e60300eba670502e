"""The party files of an export, and the code that a run file or a command line names.

It may import `runfile`, `coordinator` and `protocols`, and neither `session` nor `serving`.
"""
