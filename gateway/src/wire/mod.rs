//! PCP, NAT-PMP, SSDP, SOAP, STUN, IPFIX, DHCP options, IP headers and pcapng: bytes to values and back, nothing else.

pub mod dhcp;
pub mod http;
pub mod igd;
pub mod ipfix;
pub mod natpmp;
pub mod packet;
pub mod pcapng;
pub mod pcp;
pub mod soap;
pub mod ssdp;
pub mod stun;
