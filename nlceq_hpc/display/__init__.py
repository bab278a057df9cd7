"""Lay results out for people and other programs: as text, tables and MATLAB files."""
