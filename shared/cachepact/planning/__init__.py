"""Joint caching and recommendation for an owner who controls both.

``core`` solves one abstract problem. ``mose``, ``jcrp``, ``crtr`` and ``ravir`` each state a
paper's model in its terms, and ``methods`` lists every planner and baseline by name.
"""
