//! `portgate probe`.

use std::net::{IpAddr, Ipv4Addr};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;

use super::output;
use crate::config::{StunServer, UpstreamProtocol};
use crate::doctor::router::Router;
use crate::host;
use crate::net::is_public;
use crate::upstream::Offer;

#[derive(clap::Args)]
pub struct Args {
    /// The router to ask [default: the IPv4 default router]
    #[arg(long, value_name = "ADDRESS")]
    router: Option<Ipv4Addr>,
    /// Also ask this STUN server, which sees a further NAT that the router does not tell of
    #[arg(long, value_name = "HOST[:PORT]")]
    stun: Option<StunServer>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Findings {
    router: Ipv4Addr,
    /// The address of this host that asked.
    address: Ipv4Addr,
    pcp: Answer,
    natpmp: Answer,
    upnp: Answer,
    stun: Option<Sighting>,
    /// The address that the router says it has.
    router_external_address: Option<Ipv4Addr>,
    public_address: Option<Ipv4Addr>,
    /// Whether another NAT lies beyond the router; `None` if that cannot be told.
    further_nat: Option<bool>,
}

#[derive(Serialize)]
struct Answer {
    answers: bool,
    external_address: Option<Ipv4Addr>,
    /// Why the router gave no address, as one of PCP's result codes.
    refusal: Option<String>,
    /// UPnP's type of service.
    service: Option<&'static str>,
}

#[derive(Serialize)]
struct Sighting {
    server: String,
    address: Option<Ipv4Addr>,
    error: Option<String>,
}

/// Fails if the router answers in no protocol.
pub fn run(args: &Args) -> Result<ExitCode> {
    let router = Router::at(args.router.map_or_else(default_router, Ok)?, None)?;
    let offers = router.offers(&UpstreamProtocol::ALL)?;
    let [mut pcp, natpmp, upnp] = std::array::from_fn(|place| offers.get(place).copied().flatten());
    // PCP tells an address only with a mapping, so it is asked last.
    if pcp.is_some() && natpmp.iter().chain(&upnp).all(|it| it.address.is_none()) {
        pcp = router.offer_by_mapping()?.or(pcp);
    }
    let external = [pcp, natpmp, upnp].into_iter().flatten().find_map(|it| it.address);
    let stun = args.stun.as_ref().map(|server| {
        let seen = router.seen_by(server);
        Sighting {
            server: server.to_string(),
            error: seen.as_ref().err().map(ToString::to_string),
            address: seen.ok(),
        }
    });
    let public_address = stun.as_ref().and_then(|it| it.address).or(external.filter(|&it| is_public(it)));
    let findings = Findings {
        router: router.address,
        address: router.own,
        pcp: pcp.into(),
        natpmp: natpmp.into(),
        upnp: upnp.into(),
        stun,
        router_external_address: external,
        public_address,
        further_nat: external.map(|it| Some(it) != public_address),
    };
    if args.json { output::json(&findings) } else { print(&findings) }?;
    Ok(if pcp.or(natpmp).or(upnp).is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn default_router() -> Result<Ipv4Addr> {
    let network = tokio::runtime::Builder::new_current_thread().build()?.block_on(host::read())?;
    let mut defaults = network.routes.iter().filter(|route| route.destination.prefix_len() == 0);
    defaults
        .find_map(|route| if let IpAddr::V4(router) = route.router? { Some(router) } else { None })
        .context("this host has no IPv4 default router: name one with --router")
}

impl From<Option<Offer>> for Answer {
    fn from(offer: Option<Offer>) -> Self {
        let Offer { address, refusal, service_type } = offer.unwrap_or_default();
        let refusal = refusal.map(|it| it.to_string());
        Self { answers: offer.is_some(), external_address: address, refusal, service: service_type }
    }
}

impl Answer {
    fn text(&self) -> String {
        let service =
            self.service.and_then(|it| it.split_once(":service:")).map(|(_, name)| format!(" as {name}"));
        let service = service.unwrap_or_default();
        match (self.external_address, &self.refusal) {
            _ if !self.answers => "no answer".into(),
            (Some(address), _) => format!("answers{service}, with the external address {address}"),
            (None, Some(refusal)) => format!("answers{service}, but gives no address ({refusal})"),
            (None, None) => format!("answers{service}"),
        }
    }
}

fn print(findings: &Findings) -> Result<()> {
    let Findings { router, address, pcp, natpmp, upnp, .. } = findings;
    let further = match (findings.further_nat, findings.router_external_address) {
        (Some(true), Some(external)) => format!("yes: a port that the router opens on {external} is not public"),
        (Some(false), _) => "none in the way: the router opens ports on a public address".into(),
        (None, _) if pcp.answers || natpmp.answers || upnp.answers => {
            "unknown: a router gives no address while its uplink is down, and miniupnpd none behind another NAT".into()
        }
        _ => "unknown".into(),
    };
    let rows = [
        ("router", format!("{router}, asked from {address}")),
        ("PCP", pcp.text()),
        ("NAT-PMP", natpmp.text()),
        ("UPnP", upnp.text()),
        ("public address", findings.public_address.map_or_else(|| "unknown".into(), |it| it.to_string())),
        ("further NAT", further),
    ];
    let stun = findings.stun.iter().map(|Sighting { server, address, error }| {
        let finding = error.clone().unwrap_or_else(|| format!("sees {}", output::or_none(*address)));
        ("STUN", format!("{server} {finding}"))
    });
    output::columns(rows.into_iter().chain(stun).map(|(name, text)| [name.to_owned(), text]))
}
