//! `portgate pcp announce`.

use std::time::Instant;

use anyhow::bail;
use serde_json::json;

use super::args::{AnnounceArgs, Common};
use super::channel::{Channel, Event};
use super::prefixes::Prefixes;
use crate::cli::output;
use crate::pcp::client::{Announcement, Ignored, Inquiry};
use crate::wire::pcp::ResultCode;

pub async fn run(
    mut channel: Channel,
    AnnounceArgs { prefix64, common: args }: &AnnounceArgs,
) -> anyhow::Result<()> {
    let (server, start) = (channel.server, Instant::now());
    let mut inquiry = Inquiry::new(channel.source, server, rand::random(), start);
    inquiry.asks_for_prefix64 = *prefix64;
    // Only the first answer is waited for.
    let mut deadline = Some(start + args.timeout);
    loop {
        let now = Instant::now();
        if deadline.is_some_and(|at| at <= now) {
            return Err(channel.silent(args.timeout));
        }
        let request = inquiry.poll_transmit(now);
        let wake = inquiry.poll_timeout().into_iter().chain(deadline).min();
        let datagram = match channel.next(request, wake).await {
            Event::Datagram(datagram) => datagram,
            Event::Unreachable(error) => return Err(channel.unreachable(&error)),
            Event::Interrupt => return Ok(()),
            Event::Timer => continue,
        };
        match inquiry.receive(server, &datagram, Instant::now()) {
            Ok(announcement) => {
                print(announcement, prefix64.then(|| Prefixes::of(&datagram)), &channel, args)?;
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

fn print(
    announcement: Announcement,
    prefixes: Option<Prefixes>,
    channel: &Channel,
    args: &Common,
) -> anyhow::Result<()> {
    let (Announcement { result, epoch, lost_state }, server) = (announcement, channel.server);
    if args.json {
        let result = result.to_string();
        let mut line =
            json!({ "server": server, "result": result, "epoch": epoch, "lost_state": lost_state });
        if let Some(prefixes) = &prefixes {
            line["prefix64"] = json!(prefixes);
        }
        output::line(line)?;
    }
    if result != ResultCode::SUCCESS {
        bail!("{server} refuses: {}", super::report::explain(result));
    }
    if !args.json {
        let news = if lost_state { ": it has lost its mappings, or its address" } else { "" };
        let prefixes = prefixes.map(|prefixes| prefixes.to_string()).unwrap_or_default();
        output::line(format_args!("{server} is at epoch {epoch}{prefixes}{news}"))?;
    }
    Ok(())
}
