//! What an uplink does to IPv4 packets, in two parts that vary apart. `wan.mode` only names a pair of them.

/// What an uplink does to the addresses and ports of an IPv4 packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Translation {
    Nat44,
    /// Packets keep their internal addresses, so only the next NAT has ports to give (RFC 6970 §5.4).
    None,
}

/// How an uplink carries an IPv4 packet to the next router, after any translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// As IPv4, on the link itself.
    Native,
    /// Inside IPv6, to the AFTR that `wan.aftr` names (RFC 6333).
    Tunnel,
}
