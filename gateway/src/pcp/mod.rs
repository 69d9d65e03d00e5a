//! The PCP and NAT-PMP server, and the PCP client.
