//! `portgate pcp`: a client for any PCP server.

mod announce;
mod args;
mod channel;
mod mapping;
mod prefixes;
mod report;
mod route;
mod values;

use std::process::ExitCode;

pub use args::Args;
use args::Operation;

use super::BAD_USAGE;

/// Arguments that are sound one by one, but make no request together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(&'static str);

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match runtime.block_on(ask(args.operation)) {
        Err(error) if error.is::<Usage>() => {
            eprintln!("portgate: {error}");
            Ok(ExitCode::from(BAD_USAGE))
        }
        result => result.map(|()| ExitCode::SUCCESS),
    }
}

async fn ask(operation: Operation) -> anyhow::Result<()> {
    match operation {
        Operation::Map(map) => {
            let channel = channel::Channel::open(&map.common).await?;
            mapping::run(map.want(channel.source)?, map.mapping.nonce.is_none(), channel, &map.common).await
        }
        Operation::Peer(peer) => {
            let channel = channel::Channel::open(&peer.common).await?;
            mapping::run(peer.want(channel.source)?, peer.mapping.nonce.is_none(), channel, &peer.common)
                .await
        }
        Operation::Announce(args) => announce::run(channel::Channel::open(&args.common).await?, &args).await,
    }
}
