//! One contender in a lab of its own, for ordinary sockets at its ends.

use std::ops::Deref;

use anyhow::{Context, Result};
use gateway::lab::{CLIENT, Lab, Links, PUBLIC, Script, Topology};

use crate::contender::Contender;
use crate::foreign;
use crate::frames::Direction::Outbound;
use crate::options::Kind;
use crate::rig::Rig;
use crate::testbed::Plan;

pub struct SocketLab {
    _scripts: Vec<Script>,
    lab: Lab,
}

impl SocketLab {
    /// The contender has its own defaults. In front of an AFTR, `home` is a portgate B4.
    pub fn start(rig: &Rig, contender: Contender, kind: Kind, links: Links) -> Result<Self> {
        rig.doing(format!("setting up {contender}"));
        Self::build(rig, contender, kind, links)
            .with_context(|| contender.blame(format!("cannot set up {contender}")))
    }

    fn build(rig: &Rig, contender: Contender, kind: Kind, links: Links) -> Result<Self> {
        let layout = kind.layout();
        let topology = if kind == Kind::Aftr { Topology::dslite() } else { layout.topology() };
        let lab = contender.take_over(topology.links(links), layout.gateways()).start(&rig.portgate)?;
        let mut scripts = Vec::new();
        match contender {
            Contender::Routing => lab.host("remote").add_route(&format!("{CLIENT}/32"), PUBLIC)?,
            Contender::Foreign(nat) => {
                let sender = Plan::new(contender, layout).sender(&lab, Outbound)?;
                scripts = foreign::start(rig, nat, &lab, layout, &sender)?;
            }
            _ => contender.start(lab.host(layout.gateways()[0]))?,
        }
        Ok(Self { _scripts: scripts, lab })
    }
}

impl From<Lab> for SocketLab {
    fn from(lab: Lab) -> Self {
        Self { _scripts: Vec::new(), lab }
    }
}

impl Deref for SocketLab {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}
