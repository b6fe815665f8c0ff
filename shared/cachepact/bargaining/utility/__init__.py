"""A party's own utility: a concave function of the policy, and convex constraints, in cvxpy.

Only a party that has one imports ``model``, ``programs`` and ``gain``, and with them cvxpy.
"""
