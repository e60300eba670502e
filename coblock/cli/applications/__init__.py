"""A command for each built-in application, which it imports only when it is run.

It may import `solving` and the applications, and none of the other commands.
"""
