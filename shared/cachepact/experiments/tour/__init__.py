"""The tour: a deal's whole life on a made-up streaming service, from its logs to an invoice.

``service``, ``edge`` and ``months`` make up the world, and use none of cachepact's models.
``steps`` has the commands that the companies run in it, and ``run`` tells the story.
"""
