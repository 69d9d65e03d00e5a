//! `portgate sessions`.

use std::cmp::Reverse;
use std::process::ExitCode;

use super::output::{self, NONE, or_none};
use super::selection::SessionFilters;
use super::{ConfigFile, refuse, table};
use crate::admin::{self, Deleted, Pages, Query, SessionRow};
use crate::datapath::TcpState;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    filters: SessionFilters,
    /// Sort the whole listing; counts come largest first
    #[arg(long, value_name = "KEY", ignore_case = true)]
    sort: Option<Order>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Cut the sessions that match; a TCP connection cannot resume
    Delete(Deletion),
}

#[derive(clap::Args)]
struct Deletion {
    #[command(flatten)]
    filters: SessionFilters,
    /// Cut every session
    #[arg(long, conflicts_with_all = ["host", "port", "protocol", "source"])]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    /// The internal endpoint
    Host,
    External,
    Remote,
    /// Bytes in both directions
    Bytes,
    Sent,
    Received,
    Packets,
    /// The time that is left, shortest first
    Expires,
}

impl Order {
    fn sort(self, rows: &mut [SessionRow]) {
        let sum = |one: Option<u64>, other: Option<u64>| one.unwrap_or(0).saturating_add(other.unwrap_or(0));
        <SessionRow as table::Row<_>>::sort(rows);
        match self {
            Self::Host => {}
            Self::External => rows.sort_by_key(|row| row.external),
            Self::Remote => rows.sort_by_key(|row| row.remote),
            Self::Bytes => rows.sort_by_key(|row| Reverse(sum(row.bytes_sent, row.bytes_received))),
            Self::Sent => rows.sort_by_key(|row| Reverse(row.bytes_sent)),
            Self::Received => rows.sort_by_key(|row| Reverse(row.bytes_received)),
            Self::Packets => rows.sort_by_key(|row| Reverse(sum(row.packets_sent, row.packets_received))),
            Self::Expires => rows.sort_by_key(|row| row.expires_in),
        }
    }
}

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<ExitCode> {
    let selection = args.filters.selection();
    match args.action {
        // A filter that was passed over here would widen what is cut.
        Some(_) if !selection.is_empty() || args.sort.is_some() => {
            refuse("write the filters behind `delete`, as in `portgate sessions delete --host ADDRESS`")
        }
        Some(Action::Delete(deletion)) => {
            delete(file, Deletion { json: deletion.json || args.json, ..deletion })
        }
        None => {
            let pages = Pages::ask(&file.run_dir()?, &Query::ListSessions(selection))?;
            list(pages, args.sort, args.json).map(|()| ExitCode::SUCCESS)
        }
    }
}

fn list(pages: Pages, order: Option<Order>, json: bool) -> anyhow::Result<()> {
    let Some(order) = order else {
        return if json {
            output::json_array::<SessionRow>(pages)
        } else {
            table::print::<SessionRow, _>(pages)
        };
    };
    let mut rows = pages.all()?;
    order.sort(&mut rows);
    if json { output::json_pages([Ok(rows)].into_iter()) } else { output::text(&table::render(rows)) }
}

fn delete(file: &ConfigFile, Deletion { filters, all, json }: Deletion) -> anyhow::Result<ExitCode> {
    let selection = filters.selection();
    if selection.is_empty() && !all {
        return refuse(
            "name the sessions by --host, --port, --protocol or --source, or cut every one with --all",
        );
    }
    let outcome: Deleted = admin::ask(&file.run_dir()?, &Query::DeleteSessions(selection))?;
    if json {
        output::json(&outcome)?;
    } else {
        output::line(format_args!("deleted {}", output::counted(outcome.deleted, "session")))?;
        if outcome.own != 0 {
            let own = output::counted(outcome.own, "session");
            output::line(format_args!(
                "left {own} of the gateway's own sockets, which `ss --kill` can close"
            ))?;
        }
    }
    Ok(ExitCode::SUCCESS)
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
