"""The process and its installation: the platform, crashes and bundled files."""
