-- Makes the stream and the workers' group, unless another worker has just done so.
-- keys: stream
redis.pcall('XGROUP', 'CREATE', keys.stream, GROUP, 0, 'MKSTREAM')
