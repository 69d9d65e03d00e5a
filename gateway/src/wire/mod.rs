//! PCP, NAT-PMP, SSDP and SOAP: bytes to values and back, nothing else.

pub mod natpmp;
pub mod pcp;
pub mod soap;
pub mod ssdp;
