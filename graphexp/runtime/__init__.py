"""What the service and the workers run on: the job queue, process set-up and the launcher."""
