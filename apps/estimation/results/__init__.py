"""The estimate, the verdict on each meter, and their pictures.

It may import `inputs`, `model` and `apps.tables`. A result never imports its pictures.
"""
