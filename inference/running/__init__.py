"""Where and how work runs: threads, executors and the progress bar."""
