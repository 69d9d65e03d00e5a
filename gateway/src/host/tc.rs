//! Traffic control: each link's qdiscs and filters, and the making of `bpf` filters.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rtnetlink::sys::protocols::NETLINK_ROUTE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::netlink::Client;
use super::raw::{self, Message};

// From <linux/rtnetlink.h>, <linux/pkt_cls.h> and <linux/pkt_sched.h>.
const TCA_KIND: u16 = 1;
const TCA_OPTIONS: u16 = 2;
const TCA_CHAIN: u16 = 11;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const TCA_CAKE_FLOW_MODE: u16 = 5;
const TCA_CAKE_NAT: u16 = 11;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
const CAKE_FLOW_SRC_IP: u32 = 1;
const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();

/// Qdiscs that hold packets back to a rate or a schedule, rather than only queue them.
const SHAPERS: &[&str] = &["cake", "cake_mq", "cbq", "cbs", "etf", "hfsc", "htb", "netem", "taprio", "tbf"];
/// The names of portgate's programs begin so.
const OWN_PREFIX: &str = "portgate_";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TrafficControl {
    /// The kind of a qdisc that shapes what the link sends.
    pub shaper: Option<String>,
    /// Whether the link has the `ingress` qdisc, which holds the place of clsact.
    pub has_ingress_qdisc: bool,
    /// The filters of the `ingress` or clsact qdisc that are not portgate's.
    pub foreign_filters: Vec<Filter>,
    /// The cake qdiscs that share by source host, and are told to look for that host behind a NAT.
    pub cakes_by_host: Vec<Parent>,
}

/// What holds a list of filters: a qdisc, or one side of clsact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parent(u32);

impl Parent {
    pub const INGRESS: Self = Self(0xffff_fff2);
    pub const EGRESS: Self = Self(0xffff_fff3);
}

/// Where a filter stands. Those of a lower priority come first, and `bpf` filters of one priority newest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub parent: Parent,
    pub priority: u16,
    pub handle: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    pub place: Place,
    /// Whether a `bpf` filter for every protocol can be added at the same priority.
    pub shares_priority: bool,
    /// The name and the id of a `bpf` filter's program.
    pub program: Option<(String, u32)>,
}

impl Filter {
    pub fn is_own(&self) -> bool {
        self.program.as_ref().is_some_and(|(name, _)| name.starts_with(OWN_PREFIX))
    }

    pub fn runs(&self, program: &str) -> bool {
        self.program.as_ref().is_some_and(|(name, _)| name == program)
    }
}

impl TrafficControl {
    pub fn is_filtered(&self, side: Parent) -> bool {
        self.foreign_filters.iter().any(|filter| filter.place.parent == side)
    }
}

/// `struct tcmsg`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    family: u32,
    index: u32,
    handle: u32,
    parent: u32,
    /// Of a filter: its priority, and in the lower half its protocol.
    info: u32,
}

pub(super) struct Qdisc {
    index: u32,
    handle: Parent,
    kind: String,
    shapes: bool,
    shares_by_host: bool,
}

/// By link index. A link whose only qdiscs are plain queues may be missing.
pub(super) fn read(route: &Client) -> io::Result<HashMap<u32, TrafficControl>> {
    let mut links = HashMap::<u32, TrafficControl>::new();
    for Qdisc { index, handle, kind, shapes, shares_by_host } in qdiscs(route)? {
        let link = links.entry(index).or_default();
        let sides: &[Parent] = match kind.as_str() {
            "ingress" => &[Parent::INGRESS],
            "clsact" => &[Parent::INGRESS, Parent::EGRESS],
            _ => &[],
        };
        for &side in sides {
            link.foreign_filters.extend(filters(route, index, side)?.into_iter().filter(|it| !it.is_own()));
        }
        link.has_ingress_qdisc |= kind == "ingress";
        link.cakes_by_host.extend(shares_by_host.then_some(handle));
        link.shaper = link.shaper.take().or(shapes.then_some(kind));
    }
    Ok(links)
}

/// Wherever they hang: at the root, or under `mq` or `prio`.
fn qdiscs(route: &Client) -> io::Result<Vec<Qdisc>> {
    let messages = route.dump(Message::new(libc::RTM_GETQDISC, Header::default().as_bytes()))?;
    Ok(messages.iter().filter_map(|message| parse_qdisc(&message.payload)).collect())
}

pub(super) fn parse_qdisc(payload: &[u8]) -> Option<Qdisc> {
    let (header, attributes) = Header::read_from_prefix(payload).ok()?;
    let kind = raw::text(attributes, TCA_KIND)?;
    let options = raw::value(attributes, TCA_OPTIONS).unwrap_or_default();
    let option = |kind| raw::number(options, kind).map_or(0, u32::from_ne_bytes);
    let shapes =
        SHAPERS.contains(&kind.as_str()) || (kind == "fq" && option(TCA_FQ_FLOW_MAX_RATE) != u32::MAX);
    let shares_by_host =
        kind == "cake" && option(TCA_CAKE_NAT) != 0 && option(TCA_CAKE_FLOW_MODE) & CAKE_FLOW_SRC_IP != 0;
    Some(Qdisc { index: header.index, handle: Parent(header.handle), kind, shapes, shares_by_host })
}

/// In the order in which they run.
fn filters(route: &Client, index: u32, parent: Parent) -> io::Result<Vec<Filter>> {
    let request = Header { index, parent: parent.0, ..Header::default() };
    let messages = route.dump(Message::new(libc::RTM_GETTFILTER, request.as_bytes()))?;
    Ok(messages.iter().filter_map(|message| parse_filter(parent, &message.payload)).collect())
}

pub(super) fn parse_filter(parent: Parent, payload: &[u8]) -> Option<Filter> {
    let (header, attributes) = Header::read_from_prefix(payload).ok()?;
    let is_bpf = raw::text(attributes, TCA_KIND)? == "bpf";
    // Handle zero is the heading of a priority, and other chains run only when a filter of the first sends there.
    if header.handle == 0 || raw::number(attributes, TCA_CHAIN).is_some_and(|chain| chain != [0; 4]) {
        return None;
    }
    let options = raw::value(attributes, TCA_OPTIONS).filter(|_| is_bpf).unwrap_or_default();
    Some(Filter {
        place: Place { parent, priority: (header.info >> 16) as u16, handle: header.handle },
        shares_priority: is_bpf && header.info as u16 == EVERY_PROTOCOL,
        program: raw::text(options, TCA_BPF_NAME)
            .zip(raw::number(options, TCA_BPF_ID).map(u32::from_ne_bytes)),
    })
}

/// The filters of one link.
pub struct Filters {
    route: Client,
    index: u32,
}

impl Filters {
    pub fn of(index: u32) -> io::Result<Self> {
        Ok(Self { route: Client::new(NETLINK_ROUTE)?, index })
    }

    /// In the order in which they run. There are none where the parent, or the link, is missing.
    pub fn under(&self, parent: Parent) -> io::Result<Vec<Filter>> {
        filters(&self.route, self.index, parent)
    }

    /// All of the link's cake qdiscs, whatever their options.
    pub fn cakes(&self) -> io::Result<Vec<Parent>> {
        let cakes = qdiscs(&self.route)?.into_iter().filter(|it| it.index == self.index && it.kind == "cake");
        Ok(cakes.map(|cake| cake.handle).collect())
    }

    /// Adds a clsact qdisc, unless the link has one.
    pub fn add_clsact(&self) -> io::Result<()> {
        let header =
            Header { index: self.index, handle: 0xffff_0000, parent: 0xffff_fff1, ..Header::default() };
        let request = Message::new(libc::RTM_NEWQDISC, header.as_bytes());
        self.route.create_exclusively(request.with(TCA_KIND, &raw::terminated("clsact")))
    }

    /// Adds a filter, or replaces the program of the one that is there. Under clsact the program's result is an action,
    /// and under any other qdisc a class.
    pub fn put(&self, place: Place, name: &str, program: BorrowedFd<'_>) -> io::Result<()> {
        let is_direct_action = u32::from(matches!(place.parent, Parent::INGRESS | Parent::EGRESS));
        let options = [
            raw::attribute(TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes()),
            raw::attribute(TCA_BPF_NAME, &raw::terminated(name)),
            raw::attribute(TCA_BPF_FLAGS, &is_direct_action.to_ne_bytes()),
        ];
        self.route.create(self.request(libc::RTM_NEWTFILTER, place).with(TCA_OPTIONS, &options.concat()))
    }

    pub fn remove(&self, place: Place) -> io::Result<()> {
        self.route.get(self.request(libc::RTM_DELTFILTER, place)).map(drop)
    }

    fn request(&self, kind: u16, Place { parent, priority, handle }: Place) -> Message {
        let info = u32::from(priority) << 16 | u32::from(EVERY_PROTOCOL);
        let header = Header { index: self.index, handle, parent: parent.0, info, ..Header::default() };
        Message::new(kind, header.as_bytes()).with(TCA_KIND, &raw::terminated("bpf"))
    }
}
