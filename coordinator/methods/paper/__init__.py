"""The six methods of Liu and Han's paper, as printed, on the form `Σ A_i x_i = c`.

It may import `run`, `problem` and `method`, and nothing of `auto`.
"""
