"""The publication protocol, and the two ports that it runs against.

Nothing here touches a network or a disk. Time is the running event loop's and chance is a
`random.Random` that is passed in, so a simulation can run this very code from a seed.
Start with `attempt.py`, then `publish.py`.
"""
