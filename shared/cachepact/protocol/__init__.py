"""What all parties to a negotiation may know, and the ADMM engine. No utility, no I/O."""
