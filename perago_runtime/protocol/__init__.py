"""All that can lose data: one attempt, its permission to merge, and its publication.

Nothing here touches a network or a disk. Time is the running event loop's and chance is a
`random.Random` that is passed in, so a simulation can run this very code from a seed.
Start with `attempt.py`, then `publishing/publish.py`.
"""
