"""The ``cachepact`` command."""
