//! PCP, NAT-PMP, SSDP and SOAP: bytes to values and back, nothing else.
