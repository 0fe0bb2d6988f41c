"""The gRPC process: validates, admits and enqueues requests, and streams results back."""
