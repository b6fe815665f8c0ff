"""What the three processes share: configs, logs, their folders, and the agents' runtime."""

STATE = "state"
"""The folder, inside a process's output, that holds what resumes it."""
