//! `portgate run`.

use super::ConfigFile;
use crate::config::{Config, ConfigError};
use crate::daemon;

#[derive(clap::Args)]
pub struct Args {
    /// The interface that faces the Internet; with --lan, runs on the defaults and reads no file
    #[arg(long, value_name = "IF", requires = "lan")]
    wan: Option<String>,
    /// An interface that faces your hosts; may be repeated
    #[arg(long, value_name = "IF", requires = "wan", value_delimiter = ',')]
    lan: Vec<String>,
}

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<()> {
    let path = args.wan.is_none().then(|| file.path());
    let config = match args.wan {
        None => file.load()?,
        Some(_) if file.path.is_some() => {
            return Err(ConfigError("give either --config, or --wan and --lan".to_owned()).into());
        }
        Some(wan) => Config::new(&wan, &args.lan.iter().map(String::as_str).collect::<Vec<_>>()).checked()?,
    };
    log_to_stderr();
    // The bounds on connections, subscriptions and lookups add up to about the usual soft limit.
    crate::host::descriptors::allow_many_descriptors()?;
    daemon::run(config, path)
}

fn log_to_stderr() {
    use tracing::Level;
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let named = std::env::var("PORTGATE_LOG").ok().filter(|name| !name.is_empty());
    let asked: Option<Level> = named.as_ref().and_then(|name| name.parse().ok());
    let level = asked.unwrap_or(Level::INFO);
    let targets = Targets::new().with_default(Level::ERROR).with_target(env!("CARGO_CRATE_NAME"), level);
    let fields = tracing_subscriber::fmt::format::debug_fn(|line, _, value| {
        line.write_str(&crate::text::printable_lines(&format!("{value:?}")))
    });
    let lines =
        tracing_subscriber::fmt::layer().fmt_fields(fields).with_target(false).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(lines).with(targets).with(super::log_rate::LogRate::default()).init();
    if let (Some(name), None) = (named, asked) {
        tracing::warn!("PORTGATE_LOG={name} is ignored: use error, warn, info, debug or trace");
    }
}
