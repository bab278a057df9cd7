"""The period of a wide model: its blocks, and Newton's method on their sparse Jacobian."""
