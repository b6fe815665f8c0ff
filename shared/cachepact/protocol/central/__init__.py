"""The Nash point of linear gains, which a single owner and a sealed mediator both solve for."""
