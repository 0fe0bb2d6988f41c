-- Makes the stream and the workers' group, unless another worker has just done so.
-- keys: stream
call_unless('BUSYGROUP', 'XGROUP', 'CREATE', keys.stream, GROUP, 0, 'MKSTREAM')
