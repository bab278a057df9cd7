"""Each kind of policy function, and how it completes a period."""
