"""From a holder's file, in any layout, to its `Profiles`.

It may import `tables` and `profiles`, and never `model`.
"""
