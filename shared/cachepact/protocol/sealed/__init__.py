"""The mediator's side of a negotiation by sealed bids."""
