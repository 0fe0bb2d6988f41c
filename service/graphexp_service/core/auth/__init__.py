"""Who a caller is, by a token or a certificate, and what their rights allow."""
