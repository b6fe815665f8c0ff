"""The content provider's process."""
