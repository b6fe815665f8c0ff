"""Planning a switchback test, and measuring from its log what steering saves."""
