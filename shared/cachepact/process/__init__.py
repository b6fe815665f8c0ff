"""What the three processes share: configs, logs, their folders, and the agents' runtime."""
