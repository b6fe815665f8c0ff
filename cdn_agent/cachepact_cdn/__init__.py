"""The CDN's process."""
