"""The verdict, the tables and the pictures of a run.

It may import every other part. A result never imports its pictures.
"""
