//! The sockets of UPnP.
