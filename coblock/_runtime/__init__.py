"""The process around a solve: its event loop, CPUs, allocator and progress line.

It is private, and may import `text`, `protocols` and the coordinator's `result`.
"""
