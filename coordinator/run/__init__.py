"""A method's view of one solve, open or masked: its vectors, its questions and their answers.

It may import `membership` and `problem`. It knows no method.
"""
