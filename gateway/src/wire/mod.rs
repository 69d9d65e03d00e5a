//! PCP, NAT-PMP, SSDP, SOAP, STUN, IPFIX and DHCP options: bytes to values and back, nothing else.

pub mod dhcp;
pub mod http;
pub mod igd;
pub mod ipfix;
pub mod natpmp;
pub mod pcp;
pub mod soap;
pub mod ssdp;
pub mod stun;
