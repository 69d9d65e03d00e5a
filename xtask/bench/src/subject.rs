//! A gateway as ordinary sockets meet it: in a lab, or behind the NICs.

use anyhow::Result;
use gateway::lab::{AFTR, CLIENT, Gateway, HOME_LAN, Links, Namespace};

use crate::contender::Contender;
use crate::nics::Nics;
use crate::options::Kind;
use crate::rig::Rig;
use crate::socket_lab::SocketLab;

pub struct Subject {
    pub name: String,
    /// To blame an error on. The gateway behind the NICs is no contender.
    pub contender: Option<Contender>,
    /// The host that has `CLIENT`, or for NAT64 `CLIENT6`, with its interface.
    pub inside: (Namespace, String),
    /// The host that has `REMOTE`, with its interface.
    pub outside: (Namespace, String),
    /// In front of an AFTR, the host that has `B4`.
    pub b4: Option<Namespace>,
    /// The lab, or the NICs and their B4.
    _held: Box<dyn Send + Sync>,
}

/// The gateway behind `--nics`, or else each contender that keeps sessions.
pub fn for_sockets(rig: &Rig, kind: Kind) -> Result<Vec<Subject>> {
    if let Some(nics) = Nics::borrow(rig, kind)? {
        return Ok(vec![behind(rig, nics, kind)?]);
    }
    let in_lab = |contender| {
        let lab = SocketLab::start(rig, contender, kind, Links::Xdp)?;
        let end = |host| (lab.host(host).clone(), "eth0".to_owned());
        let (inside, outside) = (end("client"), end("remote"));
        let b4 = (kind == Kind::Aftr).then(|| lab.host("home").clone());
        let name = contender.to_string();
        Ok(Subject { name, contender: Some(contender), inside, outside, b4, _held: Box::new(lab) })
    };
    rig.stateful(kind).into_iter().map(in_lab).collect()
}

fn behind(rig: &Rig, nics: Nics, kind: Kind) -> Result<Subject> {
    let [mut inside, outside] =
        [&nics.inside, &nics.outside].map(|port| (port.host.clone(), port.nic.clone()));
    let (mut b4, mut daemon) = (None, None);
    if kind == Kind::Aftr {
        let (client, (host, nic)) = (Namespace::new()?, inside);
        Links::Xdp.join(&client, "eth0", &host, "b4-lan")?;
        client.add_address("eth0", &format!("{CLIENT}/24"))?;
        client.add_route("0.0.0.0/0", HOME_LAN)?;
        host.add_address("b4-lan", &format!("{HOME_LAN}/24"))?;
        let gateway = Gateway::new("b4", &host, &rig.portgate, &nic, &["b4-lan"])?;
        gateway.configure(&format!("wan.mode = 'b4'\nwan.aftr = '{AFTR}'\ndatapath.mode = 'tc'"))?;
        gateway.start()?;
        (inside, b4, daemon) = ((client, "eth0".into()), Some(host), Some(gateway));
    }
    let name = nics.to_string();
    Ok(Subject { name, contender: None, inside, outside, b4, _held: Box::new((daemon, nics)) })
}
