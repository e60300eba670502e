"""What outlasts a solve: the checkpoint, and an earlier result as the start of the next.

It may import `run`, `method` and `result`, and not the driver.
"""
