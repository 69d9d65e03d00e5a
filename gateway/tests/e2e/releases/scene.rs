//! Labs that between them use every feature, and hold a mapping of every kind.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use gateway::lab::{
    CLIENT, Gateway, HOME_LAN, HOME_LAN6, Lab, REMOTE, REMOTE6, Topology, embedded, stdout_of, wait_for,
};
use serde_json::Value;

use crate::support::{Outcome, upnpc};

/// The nonce of every mapping that `client` asks for by PCP.
pub const NONCE: &str = "0123456789abcdef01234567";

/// The internal port of the mapping by which a gateway learns its public address from the next NAT.
const ADDRESS_MAPPING: &str = ":5350";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// A home gateway behind a carrier that has a pool, with fixed and dynamic blocks.
    Cascade,
    /// A B4 and its AFTR.
    Dslite,
    /// One gateway with the IPv6 firewall and NAT64.
    Ipv6,
}

impl Plan {
    pub const ALL: [Self; 3] = [Self::Cascade, Self::Dslite, Self::Ipv6];

    fn topology(self) -> Topology {
        let forward =
            format!("forward = [{{protocol = 'tcp', external_port = 8200, internal = '{CLIENT}:8022'}}]");
        let pool = "wan.addresses = ['203.0.113.32/31']\ncarrier.deterministic = '100.64.0.0/29'";
        let topology = match self {
            Self::Cascade => {
                Topology::cascade().config("carrier", pool).config("carrier", "carrier.port_block = 512")
            }
            Self::Dslite => Topology::dslite().config("carrier", "carrier.port_block = 512"),
            Self::Ipv6 => Topology::firewall6().config("home", "[nat64]"),
        };
        topology.config("home", &forward).config_all("carrier.log_megabytes = 1\n[admin]")
    }

    /// The addresses by which `client` reaches `remote`, each with the one on which `remote` listens.
    pub fn destinations(self) -> Vec<(IpAddr, IpAddr)> {
        let mut all = vec![(REMOTE.into(), REMOTE.into())];
        if self == Self::Ipv6 {
            all.extend([(embedded(REMOTE).into(), REMOTE.into()), (REMOTE6.into(), REMOTE6.into())]);
        }
        all
    }
}

pub struct Scene {
    pub lab: Lab,
    pub plan: Plan,
    program: PathBuf,
}

impl Scene {
    /// The lab, with its gateways not yet started.
    pub fn build(plan: Plan, program: &Path, mode: &str) -> Self {
        let lab = plan.topology().config_all(&format!("datapath.mode = '{mode}'")).build(program).unwrap();
        Self { lab, plan, program: program.into() }
    }

    /// The lab, running, with all its mappings in force.
    pub fn start(plan: Plan, program: &Path, mode: &str) -> Self {
        let scene = Self::build(plan, program, mode);
        scene.start_gateways();
        scene.open_ports();
        scene
    }

    pub fn start_gateways(&self) {
        self.lab.gateways().iter().try_for_each(Gateway::start).unwrap();
        self.wait_until_relayed();
    }

    /// Waits until `home` knows its public address, and the next NAT has granted all its mappings.
    pub fn wait_until_relayed(&self) {
        wait_for("the next NAT's answers", || {
            Ok(self.home().status()?["public_address"].is_string()
                && self.home().mappings()?.iter().all(|it| it["awaits_upstream"] == false))
        })
        .unwrap();
    }

    pub fn home(&self) -> &Gateway {
        self.lab.gateway("home")
    }

    /// Runs `portgate pcp ARGUMENTS --json` on `client`, whether it is granted or not.
    pub fn pcp(&self, arguments: &str) -> Value {
        let mut command = self.lab.host("client").command(&self.program);
        parse(&Outcome::of(command.arg("pcp").args(arguments.split(' ')).arg("--json")))
    }

    /// The public ports lie in one block of the carrier's.
    fn open_ports(&self) {
        upnpc(&self.lab, &format!("-e web -a {CLIENT} 8001 8201 TCP 3600"));
        upnpc(&self.lab, &format!("-e game -a {CLIENT} 8002 8202 UDP"));
        let mut natpmpc = self.lab.host("client").command("natpmpc");
        stdout_of(natpmpc.args(format!("-g {HOME_LAN} -a 8203 8003 udp 3600").split(' '))).unwrap();
        self.home().output(&["mappings", "add", "tcp", "8204", &format!("{CLIENT}:8004")]).unwrap();
        let mut requests = vec![
            format!(
                "map tcp 8005 --external-port 8205 --prefer-failure --filter {REMOTE} --description files"
            ),
            "map udp 8010 --external-port 8210 --ports 2 --parity".into(),
            format!("peer udp 8006 {REMOTE}:7006"),
        ];
        if self.plan == Plan::Ipv6 {
            requests.extend([
                format!("map tcp 8007 --server {HOME_LAN6}"),
                format!("map udp 8008 --server {HOME_LAN6} --external-address 0.0.0.0"),
                format!("peer udp 8009 [{}]:7009 --server {HOME_LAN6}", embedded(REMOTE)),
            ]);
        }
        for request in &requests {
            assert_eq!(self.pcp(&format!("{request} --nonce {NONCE}"))["result"], "SUCCESS", "{request}");
        }
        self.wait_until_relayed();
        assert_eq!(mappings(self.home()).len(), 5 + requests.len());
    }
}

/// What a command prints with `--json`, whatever its exit status.
#[track_caller]
pub fn json(gateway: &Gateway, command: &str) -> Value {
    parse(&Outcome::of(gateway.command(&Vec::from_iter(command.split(' '))).arg("--json")))
}

#[track_caller]
pub fn parse(outcome: &Outcome) -> Value {
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|error| panic!("{error}: {outcome:#?}"))
}

#[track_caller]
pub fn endpoint(field: &Value) -> SocketAddr {
    field.as_str().and_then(|text| text.parse().ok()).unwrap_or_else(|| panic!("{field} is no endpoint"))
}

/// The mappings that `client` and the administrator have made, without the fields that time and traffic change.
pub fn mappings(gateway: &Gateway) -> Vec<Value> {
    let mut rows = gateway.mappings().unwrap();
    rows.retain(|row| !row["internal"].as_str().unwrap().contains(ADDRESS_MAPPING));
    for row in rows.iter_mut().map(|row| row.as_object_mut().unwrap()) {
        row.retain(|name, value| match name.as_str() {
            "packets" | "bytes" => false,
            "expires_in" => value.is_null(),
            _ => true,
        });
    }
    rows.sort_by_key(|row| [&row["internal"], &row["protocol"]].map(Value::to_string));
    rows
}

/// `today` says all that `released` says. Its objects may have more fields.
#[track_caller]
pub fn assert_says(today: &Value, released: &Value) {
    assert!(says(today, released), "today:\n{today:#}\nthe release:\n{released:#}");
}

fn says(today: &Value, released: &Value) -> bool {
    match (today, released) {
        (Value::Object(today), Value::Object(fields)) => {
            fields.iter().all(|(name, field)| today.get(name).is_some_and(|it| says(it, field)))
        }
        (Value::Array(today), Value::Array(items)) => {
            today.len() == items.len() && today.iter().zip(items).all(|(it, item)| says(it, item))
        }
        _ => today == released,
    }
}
