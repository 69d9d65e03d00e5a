//! A run's results, as JSON or as text.

use std::fmt;

use comfy_table::{CellAlignment, Table, presets};

use crate::machine::Machine;
use crate::packet_cost::{PacketCost, Row};

#[derive(serde::Serialize)]
pub struct Report {
    pub machine: Machine,
    pub packet_cost: PacketCost,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Machine { cpu, cores, kernel } = &self.machine;
        write!(f, "{cpu}, {cores} cores, Linux {kernel}\n\n{}", self.packet_cost)
    }
}

impl fmt::Display for PacketCost {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { flows, rounds, frame_bytes, sent, contenders } = self;
        let mut table = Table::new();
        table.load_style(presets::ASCII_MARKDOWN);
        table.set_header([
            "Gateway",
            "Gross ns",
            "Net ns",
            "Times nftables, gross",
            "Net",
            "Arrived",
            "In its hook",
        ]);
        table.add_rows(contenders.iter().map(|row| cells(row, *sent)));
        table.column_iter_mut().skip(1).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        writeln!(
            f,
            "The cost of a packet: {frame_bytes}-byte UDP, outbound, {flows} flows, veth, one core."
        )?;
        write!(f, "Medians of {rounds} rounds, with quartiles. Net is above the baseline.\n\n{table}")
    }
}

fn cells(Row { name, cost, tally }: &Row, sent: u64) -> [String; 7] {
    let times = |ratio: Option<f64>| ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default();
    let share = |count: u64| format!("{:.2}%", count as f64 * 100.0 / sent as f64);
    [
        name.to_string(),
        cost.gross_ns.to_string(),
        cost.net_ns.to_string(),
        times(cost.gross_times_nftables),
        times(cost.net_times_nftables),
        share(tally.arrived),
        tally.in_hook.map(share).unwrap_or_default(),
    ]
}
