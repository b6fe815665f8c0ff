"""Deal and plan folders: from tables to validated models, and back."""
