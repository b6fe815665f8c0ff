"""Live steering: a CDN publishes what one more request would cost it, and the CP re-ranks by that.

The CP's side starts at ``reader``, and imports no numerical library. The CDN's starts at
``publisher``, which sums a log into a ``history``, cuts each location's ``window`` from it, and
signs their ``costs``. ``follower`` does that again and again with the lines that ``tail`` finds.
"""
