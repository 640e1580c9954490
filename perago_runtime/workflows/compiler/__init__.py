"""From a `Workflow` to Conductor's definitions. Pure: the same workflow always gives the same JSON.

Start with `assembly.py`. `graph.py` orders the steps, and `types.py` checks what flows between them.
"""
