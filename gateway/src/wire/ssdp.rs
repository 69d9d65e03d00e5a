//! SSDP messages.
