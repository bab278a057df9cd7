"""The settings of a job, and the defaults that fill what it leaves open."""
