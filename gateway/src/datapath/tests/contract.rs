//! Holds the real kernel, and the twin that the table's tests run on, to what [`Kernel`] promises.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::explicit::entry;
use super::packets::Kind::Udp;
use super::rig::{PEER, Rig, config, external, lan};
use crate::net::{Internal, Protocol};
use crate::table::testing::MemoryKernel;
use crate::table::{Entry, Held, Kernel, KernelError, Rank, Release, Target};

const HOST: SocketAddrV4 = lan(10, 7000);
const SAME_HOST: SocketAddrV4 = lan(10, 7001);
const OTHER_HOST: SocketAddrV4 = lan(11, 7000);
const PORT: SocketAddrV4 = external(7000);
const MINUTE: Duration = Duration::from_mins(1);

enum Subject {
    Real(Box<Rig>),
    Twin(MemoryKernel),
}

/// A kernel, and its clock.
struct Trial {
    subject: Subject,
    now: Instant,
}

impl Trial {
    fn kernel(&mut self) -> &mut dyn Kernel {
        match &mut self.subject {
            Subject::Real(rig) => &mut rig.datapath,
            Subject::Twin(twin) => twin,
        }
    }

    /// [`HOST`] sends a datagram, which takes [`PORT`].
    fn send(&mut self) {
        match &mut self.subject {
            Subject::Real(rig) => assert_eq!(rig.send(Udp, HOST, PEER).translated().from, PORT),
            Subject::Twin(twin) => twin.add_implicit(Protocol::UDP, internal(HOST), PORT.into()),
        }
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        match &mut self.subject {
            Subject::Real(rig) => rig.wait(time.as_secs()),
            Subject::Twin(twin) => twin.now = Some(self.now),
        }
    }

    /// False if the port is taken.
    #[track_caller]
    fn claim(&mut self, entry: Entry) -> bool {
        let now = self.now;
        match self.kernel().claim(&entry, now) {
            Ok(()) => true,
            Err(KernelError::Taken) => false,
            Err(other) => panic!("{other}"),
        }
    }

    fn release(&mut self, entry: Entry, how: Release) -> Duration {
        let now = self.now;
        self.kernel().release(&entry, how, now).unwrap()
    }

    fn external_of(&mut self, endpoint: impl Into<SocketAddr>) -> Option<SocketAddr> {
        let now = self.now;
        self.kernel().external_of(Protocol::UDP, internal(endpoint), *external(0).ip(), now)
    }

    fn session(&mut self) -> Option<(SocketAddr, Duration)> {
        let now = self.now;
        self.kernel().session(Protocol::UDP, internal(HOST), PEER.into(), now)
    }

    fn explicit(&mut self) -> Vec<Held> {
        let mut held = self.kernel().explicit().unwrap();
        held.sort_unstable();
        held
    }

    fn implicit(&mut self) -> Vec<Held> {
        self.kernel().implicit(internal(HOST).host).unwrap()
    }
}

fn internal(endpoint: impl Into<SocketAddr>) -> Internal {
    endpoint.into().into()
}

fn udp(internal: SocketAddrV4, external: SocketAddrV4) -> Entry<'static> {
    entry(Udp, internal, external)
}

fn held(entry: Entry) -> Held {
    (entry.protocol, entry.internal, entry.target)
}

/// Runs the clauses in turn on each kernel. Each begins on one that holds nothing.
#[test]
fn both_kernels_keep_the_contract() {
    let mut config = config();
    config.firewall6.enabled = true;
    let real = Subject::Real(Box::new(Rig::new(&config)));
    for (name, subject) in [("the twin", Subject::Twin(MemoryKernel::default())), ("the real kernel", real)] {
        eprintln!("on {name}");
        let mut trial = Trial { subject, now: Instant::now() };
        for clause in [
            a_port_has_one_holder,
            a_claim_adopts_only_its_own_flows_port,
            new_flows_use_the_first_explicit_mapping,
            a_deadline_frees_the_port,
            a_port_is_held_down_for_its_host,
            flows_outlast_a_drain_and_not_a_cut,
            a_peer_keeps_one_session,
            a_pinhole_takes_no_port,
            a_firm_claim_takes_a_flows_port_and_no_mappings,
            a_range_is_one_entry,
        ] {
            clause(&mut trial);
            for (protocol, internal, target) in [trial.explicit(), trial.implicit()].concat() {
                trial.release(Entry { protocol, internal, target, ..udp(HOST, PORT) }, Release::Cut);
            }
            assert_eq!((trial.explicit(), trial.implicit()), (vec![], vec![]));
        }
    }
}

fn a_port_has_one_holder(trial: &mut Trial) {
    let (own, tcp) = (udp(HOST, PORT), Entry { protocol: Protocol::TCP, ..udp(OTHER_HOST, PORT) });
    assert!(trial.claim(own) && trial.claim(own) && trial.claim(tcp));
    assert!(!trial.claim(udp(OTHER_HOST, PORT)) && !trial.claim(udp(SAME_HOST, PORT)));
    trial.release(udp(OTHER_HOST, PORT), Release::Cut);
    assert_eq!(trial.explicit(), [tcp, own].map(held));
    assert_eq!(trial.release(own, Release::Drain), Duration::ZERO);
    assert!(trial.claim(udp(OTHER_HOST, PORT)));
}

fn a_claim_adopts_only_its_own_flows_port(trial: &mut Trial) {
    let own = udp(HOST, PORT);
    trial.send();
    assert_eq!((trial.external_of(HOST), trial.external_of(SAME_HOST)), (Some(PORT.into()), None));
    assert_eq!((trial.explicit(), trial.implicit()), (vec![], vec![held(own)]));
    assert!(!trial.claim(udp(OTHER_HOST, PORT)) && trial.claim(own));
    assert_eq!((trial.explicit(), trial.implicit()), (vec![held(own)], vec![]));
}

fn new_flows_use_the_first_explicit_mapping(trial: &mut Trial) {
    let [first, second] = [9000, 8000].map(|port| udp(HOST, external(port)));
    trial.send();
    assert!(trial.claim(first) && trial.claim(second));
    assert_eq!(trial.external_of(HOST), Some(first.external()));
    trial.release(first, Release::Drain);
    assert_eq!(trial.external_of(HOST), None);
    assert!(trial.claim(second));
    assert_eq!(trial.external_of(HOST), Some(second.external()));
}

fn a_deadline_frees_the_port(trial: &mut Trial) {
    let (own, now) = (udp(HOST, PORT), trial.now);
    assert!(trial.claim(Entry { deadline: Some(now + MINUTE), ..own }));
    trial.kernel().update(&Entry { deadline: Some(now + 3 * MINUTE), ..own }, now).unwrap();
    trial.wait(2 * MINUTE);
    assert!(!trial.claim(udp(OTHER_HOST, PORT)));
    trial.wait(2 * MINUTE);
    assert_eq!((trial.explicit(), trial.external_of(HOST)), (vec![], None));
    assert!(trial.claim(udp(OTHER_HOST, PORT)));
}

fn a_port_is_held_down_for_its_host(trial: &mut Trial) {
    let [own, moved] = [HOST, SAME_HOST].map(|internal| Entry { hold_down: true, ..udp(internal, PORT) });
    assert!(trial.claim(own));
    trial.release(own, Release::Drain);
    assert_eq!((trial.explicit(), trial.implicit()), (vec![], vec![held(own)]));
    assert!(!trial.claim(udp(OTHER_HOST, PORT)) && trial.claim(moved));
    trial.release(moved, Release::Drain);
    trial.release(Entry { hold_down: false, ..moved }, Release::Drain);
    assert!(trial.claim(udp(OTHER_HOST, PORT)));
}

fn flows_outlast_a_drain_and_not_a_cut(trial: &mut Trial) {
    let own = udp(HOST, PORT);
    trial.send();
    assert!(trial.claim(own));
    assert!(trial.release(own, Release::Drain) > MINUTE);
    assert_eq!((trial.external_of(HOST), trial.implicit()), (Some(PORT.into()), vec![held(own)]));
    assert!(!trial.claim(udp(OTHER_HOST, PORT)));
    assert_eq!(trial.release(own, Release::Cut), Duration::ZERO);
    assert!(trial.claim(udp(OTHER_HOST, PORT)));
}

fn a_peer_keeps_one_session(trial: &mut Trial) {
    let peer =
        Entry { remote: Some(PEER.into()), deadline: Some(trial.now + 60 * MINUTE), ..udp(HOST, PORT) };
    assert_eq!(trial.session(), None);
    assert!(trial.claim(peer) && !trial.claim(udp(OTHER_HOST, PORT)));
    let (external, left) = trial.session().unwrap();
    assert!(external == PORT.into() && left.abs_diff(60 * MINUTE) < MINUTE, "{external} for {left:?}");
    assert_eq!((trial.explicit(), trial.external_of(HOST)), (vec![], Some(PORT.into())));
    trial.release(peer, Release::Cut);
    assert_eq!(trial.session(), None);
}

fn a_pinhole_takes_no_port(trial: &mut Trial) {
    let [host, neighbour] =
        ["[2001:db8:1::10]:7000", "[2001:db8:1::11]:7000"].map(|it| it.parse::<SocketAddr>().unwrap());
    let [own, other] =
        [host, neighbour].map(|it| Entry { internal: it.into(), target: Target::Pinhole, ..udp(HOST, PORT) });
    assert!(trial.claim(own) && trial.claim(other) && trial.claim(udp(HOST, PORT)));
    assert_eq!(trial.external_of(host), None);
    assert_eq!(trial.release(other, Release::Drain), Duration::ZERO);
    assert_eq!(trial.explicit(), [udp(HOST, PORT), own].map(held));
}

fn a_firm_claim_takes_a_flows_port_and_no_mappings(trial: &mut Trial) {
    let firm = |internal| Entry { rank: Rank::Firm, ..udp(internal, PORT) };
    trial.send();
    assert!(trial.claim(firm(OTHER_HOST)) && !trial.claim(firm(SAME_HOST)));
    assert_eq!(trial.explicit(), [held(firm(OTHER_HOST))]);
    assert_eq!(trial.external_of(HOST), None);
}

fn a_range_is_one_entry(trial: &mut Trial) {
    let count = 10_001.try_into().unwrap();
    let range = Entry { rank: Rank::Firm, range: Some(count), ..udp(OTHER_HOST, PORT) };
    assert!(trial.claim(range) && trial.claim(range));
    assert_eq!((trial.kernel().ranges().unwrap(), trial.explicit()), (vec![(held(range), count)], vec![]));
    trial.release(range, Release::Cut);
    assert_eq!(trial.kernel().ranges().unwrap(), []);
}
