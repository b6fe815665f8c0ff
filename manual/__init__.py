"""The manual's generated pages and its site. ``python -m manual`` remakes the pages."""
