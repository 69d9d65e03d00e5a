//! `portgate sessions`.

use super::output::{self, NONE, or_none};
use super::selection::Filters;
use super::{ConfigFile, table};
use crate::admin::{Pages, Query, SessionRow, Source};
use crate::datapath::TcpState;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filters: Filters,
    /// Only those whose mapping was made this way; `gateway` is for its own sockets
    #[arg(long, ignore_case = true, value_delimiter = ',')]
    source: Vec<Source>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<()> {
    let pages = Pages::ask(&file.run_dir()?, &Query::ListSessions(args.filters.with(args.source)))?;
    if args.json { output::json_array::<SessionRow>(pages) } else { table::print::<SessionRow, _>(pages) }
}

impl table::Row<11> for SessionRow {
    const HEADER: [&str; 11] = [
        "PROTO", "INTERNAL", "EXTERNAL", "PUBLIC", "REMOTE", "SOURCE", "STATE", "EXPIRES", "PACKETS", "SENT",
        "RECEIVED",
    ];
    const NUMBERS: &[&str] = &["PACKETS", "SENT", "RECEIVED"];

    fn cells(self) -> [String; 11] {
        let state = match self.state {
            Some(TcpState::Opening) => "opening",
            Some(TcpState::Established) => "established",
            Some(TcpState::Closed) => "closed",
            None => NONE,
        };
        [
            self.protocol,
            output::internal(self.internal, self.tunnel),
            self.external.to_string(),
            or_none(self.public),
            self.remote.to_string(),
            self.source.to_string(),
            state.to_owned(),
            output::duration(self.expires_in),
            or_none(self.packets_sent.zip(self.packets_received).map(|(out, back)| out.saturating_add(back))),
            or_none(self.bytes_sent.map(output::bytes)),
            or_none(self.bytes_received.map(output::bytes)),
        ]
    }

    fn sort(rows: &mut [Self]) {
        rows.sort_unstable_by_key(|row| (row.tunnel, row.internal, row.remote));
    }
}
