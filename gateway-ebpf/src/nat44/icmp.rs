//! ICMP errors, which belong to the session of the packet that they quote (RFC 5508 §4).
//!
//! An error never refreshes or ends a session (REQ-6).

use gateway_common::counters::{Counter, DropReason};
use gateway_common::session::Direction;

use crate::base::context::Context;
use crate::base::kernel::Skb;
use crate::net::ipv4::{End, Headers};
use crate::net::quote::Quote;
use crate::net::rewrite::set_address;
use crate::state::session;

global_fn!(
    /// Says whether the error is about a session. If it is not, the packet is unchanged.
    pub fn translate(
        cx: &Context,
        skb: &Skb,
        headers: &Headers,
        direction: Direction,
    ) -> Result<bool, DropReason> {
        let mut quote = Quote::default();
        if !quote.read(skb, headers, direction) {
            return Ok(false);
        }
        let Some(flow) = session::existing(cx, &quote.key) else { return Ok(false) };
        let to = flow.translated(&quote.key);
        if to == quote.key.near {
            return Ok(true);
        }
        if direction == Direction::INBOUND && to.address != headers.ip.destination {
            cx.admit(skb)?;
        }
        quote.set(skb, headers, End::near(direction.reversed()), &to)?;
        cx.count(Counter::TranslatedByTc, 1);
        set_address(skb, headers, End::near(direction), to.address).map(|()| true)
    }
);
