"""Viewers, recommenders and caches by which live steering is judged.

``world`` and ``sites`` share no code with the product. ``methods`` puts the product's feed and
``rerank`` into them, beside their rivals.
"""
