"""The journal of finished work, and the lock on its folder."""
