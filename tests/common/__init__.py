"""What several tests share. The benchmarks draw their experiments from here too."""
