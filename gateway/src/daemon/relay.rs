//! The socket to the upstream PCP server.
