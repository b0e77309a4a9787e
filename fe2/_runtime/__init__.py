"""What every layer stands on: errors, MPI, compilation and safe writing."""
