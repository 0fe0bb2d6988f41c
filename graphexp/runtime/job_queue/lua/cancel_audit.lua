-- Ends an open audit. It may run at maxmemory, since an audit must end before it can expire.
-- flags: allow-oom
-- include: audit
if is_open() then close('CANCELLED') end
