"""Everything that goes through MPI: messages, shared arrays, and ending a job that has failed."""
