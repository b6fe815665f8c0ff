"""One module for each group of commands. A module registers its commands when imported.

Import numerical libraries inside the command, so that ``--help`` stays fast.
"""
