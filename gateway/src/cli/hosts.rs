//! `portgate hosts`.

use std::io::{IsTerminal, stdout};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::table::{self, Row};
use super::{ConfigFile, output};
use crate::admin::{HostOrder, HostRow, Pages, Query};
use crate::config::parse_prefix;

/// Moves the cursor to the top, and clears the screen.
const CLEAR: &str = "\x1b[H\x1b[J";
/// Between these two, the terminal cuts a line that is too long.
const NO_WRAP: &str = "\x1b[?7l";
const WRAP: &str = "\x1b[?7h";

#[derive(clap::Args)]
pub struct Args {
    /// Only this host, those in this prefix, or those behind this B4; may be repeated
    #[arg(long, value_name = "ADDRESS[/LENGTH]", value_parser = parse_prefix, value_delimiter = ',')]
    host: Vec<IpNet>,
    /// What to sort by [default: bytes, or rate with --watch]
    #[arg(long, value_name = "KEY", ignore_case = true)]
    sort: Option<HostOrder>,
    /// Only the first so many hosts
    #[arg(long, value_name = "COUNT")]
    top: Option<usize>,
    /// Print the table anew every so many seconds, until Ctrl-C
    #[arg(long, visible_alias = "live", value_name = "SECONDS", num_args = 0..=1, default_missing_value = "1",
          value_parser = clap::value_parser!(u64).range(1..=3600))]
    watch: Option<u64>,
    /// Print JSON; with --watch, an array to a line
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<()> {
    let run_dir = file.run_dir()?;
    let Some(seconds) = args.watch else {
        let pages = ask(&run_dir, args, args.top)?;
        return if args.json {
            output::json_array::<HostRow>(pages)
        } else {
            table::print::<HostRow, _>(pages)
        };
    };
    let redraws = !args.json && stdout().is_terminal();
    loop {
        let began = Instant::now();
        // The header takes one line of the screen, and the cursor another.
        let fitting =
            terminal_size::terminal_size().filter(|_| redraws).map(|(_, it)| it.0.saturating_sub(2).into());
        let rows: Vec<HostRow> = ask(&run_dir, args, args.top.into_iter().chain(fitting).min())?.all()?;
        if args.json {
            output::line(serde_json::to_string(&rows)?)?;
        } else {
            let text = table::render(rows);
            output::text(&if redraws { format!("{CLEAR}{NO_WRAP}{text}{WRAP}") } else { text + "\n" })?;
        }
        thread::sleep(Duration::from_secs(seconds).saturating_sub(began.elapsed()));
    }
}

fn ask(run_dir: &Path, args: &Args, most: Option<usize>) -> anyhow::Result<Pages> {
    let order = args.sort.unwrap_or(if args.watch.is_some() { HostOrder::Rate } else { HostOrder::Bytes });
    Pages::ask(run_dir, &Query::ListHosts { hosts: args.host.clone(), order, most })
}

impl Row<6> for HostRow {
    const HEADER: [&str; 6] = ["HOST", "SESSIONS", "SENDING", "RECEIVING", "SENT", "RECEIVED"];
    const NUMBERS: &[&str] = &["SESSIONS", "SENDING", "RECEIVING", "SENT", "RECEIVED"];

    fn cells(self) -> [String; 6] {
        [
            output::internal(self.host, self.tunnel) + if self.gateway { " (gateway)" } else { "" },
            self.sessions.to_string(),
            output::bit_rate(self.bytes_sent_per_second),
            output::bit_rate(self.bytes_received_per_second),
            output::bytes(self.bytes_sent),
            output::bytes(self.bytes_received),
        ]
    }
}
