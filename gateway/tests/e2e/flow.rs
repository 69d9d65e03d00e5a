//! A UDP flow to `remote` that a test keeps running while the network changes under it.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use gateway::lab::{Lab, PATIENCE, Pinned, REMOTE, cores, wait_for};

use crate::shares::Shares;

const BRIEFLY: Duration = Duration::from_millis(100);
const ROUNDS: u64 = 10;

pub struct Flow {
    pub inside: UdpSocket,
    pub outside: UdpSocket,
    pub server: SocketAddr,
}

impl Flow {
    pub fn from(lab: &Lab, host: &str) -> Self {
        Self::between(lab, host, REMOTE)
    }

    /// `server` is one of `remote`'s addresses.
    pub fn between(lab: &Lab, host: &str, server: Ipv4Addr) -> Self {
        let inside = lab.host(host).udp((Ipv4Addr::UNSPECIFIED, 0)).unwrap();
        let outside = lab.host("remote").udp((server, 0)).unwrap();
        Self { inside, server: outside.local_addr().unwrap(), outside }
    }

    /// One datagram each way, neither of which may be lost. Returns the source that `remote` saw.
    #[track_caller]
    pub fn round_trip(&self) -> SocketAddr {
        self.try_round_trip(PATIENCE).expect("a datagram was lost")
    }

    /// Loses nothing, and keeps its source, while `change` runs.
    pub fn assert_outlasts(&self, change: impl FnOnce() + Send) {
        let source = self.round_trip();
        std::thread::scope(|scope| {
            let changing = scope.spawn(change);
            while !changing.is_finished() {
                assert_eq!(self.round_trip(), source);
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        assert_eq!(self.round_trip(), source);
    }

    /// [`Self::round_trip`], as often as it takes. Each CPU caches its own next hops, so until the
    /// daemon has heard of a change, one may take the new path while another keeps to the old.
    #[track_caller]
    pub fn recover(&self) -> SocketAddr {
        let passes = || self.try_round_trip(BRIEFLY).is_some();
        wait_for("the flow to recover", || Ok(holds_on_every_cpu(passes))).unwrap();
        self.round_trip()
    }

    /// Whether a datagram that is sent now gets out.
    pub fn gets_out(&self) -> bool {
        pass(&self.inside, self.server, &self.outside, BRIEFLY).is_some()
    }

    /// Loses nothing, and comes to be translated on this path in both directions.
    #[track_caller]
    pub fn assert_on(&self, lab: &Lab, path: &str) {
        self.assert_carried(lab, ["xdp", "tc-fast"].map(|fast| if path == fast { 2 } else { 0 }));
    }

    /// Loses nothing, and comes to have so many of its two directions in XDP and on the fast path of TC.
    #[track_caller]
    pub fn assert_carried(&self, lab: &Lab, directions: [u64; 2]) {
        let mut last = None;
        let reached = wait_for(&format!("the fast paths to carry {directions:?} directions"), || {
            let shares =
                Shares::during(lab.gateway("home"), || (0..ROUNDS).for_each(|_| _ = self.round_trip()));
            last = Some(shares);
            Ok([shares.xdp, shares.tc_fast] == directions.map(|count| count * ROUNDS))
        });
        reached.unwrap_or_else(|error| panic!("{error}: {last:?}"));
    }

    fn try_round_trip(&self, patience: Duration) -> Option<SocketAddr> {
        let source = pass(&self.inside, self.server, &self.outside, patience)?;
        assert_eq!(pass(&self.outside, source, &self.inside, patience)?, self.server);
        Some(source)
    }
}

fn holds_on_every_cpu(check: impl Fn() -> bool) -> bool {
    cores().unwrap().into_iter().all(|core| {
        let _pinned = Pinned::to(core).unwrap();
        check()
    })
}

/// Skips what earlier attempts have left in the receiver's queue.
fn pass(from: &UdpSocket, destination: SocketAddr, to: &UdpSocket, patience: Duration) -> Option<SocketAddr> {
    let (sent, mut received): ([u8; 32], _) = (rand::random(), [0; 32]);
    from.send_to(&sent, destination).ok()?;
    to.set_read_timeout(Some(patience)).unwrap();
    let source = std::iter::from_fn(|| Some((to.recv_from(&mut received).ok()?.1, received)))
        .find_map(|(source, bytes)| (bytes == sent).then_some(source));
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    source
}
