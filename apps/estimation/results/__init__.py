"""The estimate, the verdict on each meter, and their pictures.

It may import `inputs` and `model`. A result never imports its pictures.
"""
