"""Every message, and its bytes. docs/protocol.md specifies them for other languages.

It may import `arrays` and `errors`, and does no I/O.
"""
