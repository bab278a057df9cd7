"""Read users' text and CSV files, and write files and tables."""
