"""Setting up between companies with one file each way: a request, and the reply to it."""
