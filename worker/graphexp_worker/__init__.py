"""The worker process: claims jobs, runs the kernels and stores results."""
