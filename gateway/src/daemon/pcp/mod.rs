//! The PCP server's sockets.
