//! PCP messages (RFC 6887).
