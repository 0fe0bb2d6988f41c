"""The service: `core` does the work of each call, and `grpc_adapter` carries it over gRPC."""
