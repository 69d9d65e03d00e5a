//! The highest rate without loss (RFC 8219 §7.1).

use anyhow::Result;
use gateway::lab::Pinned;

use crate::napi;
use crate::options::FrameSize::{self, Bytes, Imix};
use crate::pace::RING;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::search::{Limits, PRECISION};
use crate::station::Station;
use crate::statistics::Spread;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let searches = rig.fewer_rounds(10);
    let place = if rig.nics.is_some() {
        "One core sends, through the NICs.".into()
    } else {
        format!(
            "The sender has one core. The gateway has another, which also runs the sink, so each figure is that of \
             less than one core. A frame is lost if {RING} others are waiting for the gateway, or if it does not arrive."
        )
    };
    let mut findings = Findings::new(format!(
        "UDP frames a second in both directions together, over {} flows. Searches for each figure: {searches}, to \
         {:.0}%, by trials of {} ms. {place} Where the sender is the limit, the gateway can do more than its figure.",
        rig.flows,
        PRECISION * 100.0,
        rig.trial.as_millis()
    ));
    for kind in rig.kinds() {
        let mut stations = Station::all(rig, kind)?;
        let table = |id: &str, title| {
            let names = stations.iter().map(Station::name);
            Table::new(&format!("{}{id}", kind.id()), &format!("{kind}, {title}"), names)
        };
        let (mut rates, mut limits) = (table("", "without loss"), table("_limits", "what limits each size"));
        let _pinned = Pinned::to(napi::sender_core()?)?;
        for size in FrameSize::fitted(&rig.frame_sizes(&[Bytes(64), Bytes(512), Bytes(1518), Imix]), kind) {
            let found =
                rig.interleave(&mut stations, searches, |station| station.throughput(rig, kind, size))?;
            let heading = size.to_string();
            rates = rates
                .column(size.id(), &heading, found.iter().map(|all| Spread::of(all.iter().map(|it| it.rate))))
                .limited_by_sender(
                    (0..found.len()).filter(|&row| Limits(&found[row]).is_mostly_the_sender()),
                );
            limits = limits.column(
                size.id(),
                &heading,
                found.iter().map(|all| Cell::Text(Limits(all).to_string())),
            );
        }
        findings.tables.extend([rates.with_axes("Frame size", "Frames a second"), limits]);
    }
    Ok(findings)
}
