"""When an answer is optimal. It serves every method alike.

It may import `run` and `problem`, and neither a method nor the driver.
"""
