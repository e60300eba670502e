"""How bytes travel: over ZeroMQ, or through the event loop.

It may import `wire` and the modules beside this folder, and neither `masks` nor `entrywise`.
"""
