//! `portgate pcp announce`.

use std::time::Instant;

use anyhow::bail;
use serde_json::json;

use super::args::Common;
use super::channel::{Channel, Event};
use crate::cli::output;
use crate::pcp::client::{Announcement, Ignored, Inquiry};
use crate::wire::pcp::ResultCode;

pub async fn run(mut channel: Channel, args: &Common) -> anyhow::Result<()> {
    let (server, start) = (channel.server, Instant::now());
    let mut inquiry = Inquiry::new(channel.source, server, rand::random(), start);
    // Only the first answer is waited for.
    let mut deadline = Some(start + args.timeout);
    loop {
        let now = Instant::now();
        if deadline.is_some_and(|at| at <= now) {
            return Err(channel.silent(args.timeout));
        }
        let request = inquiry.poll_transmit(now);
        let wake = inquiry.poll_timeout().into_iter().chain(deadline).min();
        let heard = match channel.next(request, wake).await {
            Event::Datagram(datagram) => inquiry.receive(server, &datagram, Instant::now()),
            Event::Unreachable(error) => return Err(channel.unreachable(&error)),
            Event::Interrupt => return Ok(()),
            Event::Timer => continue,
        };
        match heard {
            Ok(announcement) => {
                print(announcement, &channel, args)?;
                if !args.keep {
                    return Ok(());
                }
                deadline = None;
            }
            Err(Ignored::OtherVersion(version)) => return Err(channel.other_version(version)),
            Err(_) => {}
        }
    }
}

fn print(announcement: Announcement, channel: &Channel, args: &Common) -> anyhow::Result<()> {
    let (Announcement { result, epoch, lost_state }, server) = (announcement, channel.server);
    if args.json {
        let result = result.to_string();
        output::line(
            json!({ "server": server, "result": result, "epoch": epoch, "lost_state": lost_state }),
        )?;
    }
    if result != ResultCode::SUCCESS {
        bail!("{server} refuses: {}", super::report::explain(result));
    }
    if !args.json {
        let news = if lost_state { ": it has lost its mappings, or its address" } else { "" };
        output::line(format_args!("{server} is at epoch {epoch}{news}"))?;
    }
    Ok(())
}
