"""The mediator's process."""
