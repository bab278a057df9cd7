"""What a policy implies in the long run: where it rests, its ergodic set, and responses there."""
