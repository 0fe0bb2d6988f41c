"""Carries the core's operations over gRPC. Only this package of the service imports grpc."""
