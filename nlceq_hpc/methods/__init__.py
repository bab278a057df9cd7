"""The solution methods: each turns a `Problem` into a `Policy`."""
