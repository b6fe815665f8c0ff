"""Live steering: a CDN publishes what one more request would cost it, and the CP re-ranks by that.

The CP's side is ``reader``, with ``rule`` and ``document``, and imports no numerical library. The
CDN's side is ``publisher``, which takes requests from ``tail`` into a ``window`` for ``costs``.
"""
