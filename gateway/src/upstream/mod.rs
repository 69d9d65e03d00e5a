//! Keeps the table's mappings alive on the next NAT.
