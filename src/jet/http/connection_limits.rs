//! Which connections are let in: by origin, and by how many their address has and opens.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    num::NonZeroU32,
    sync::Arc,
    time::Duration,
};

use axum::http::{HeaderMap, header};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;
use tokio::{sync::OwnedSemaphorePermit, time::sleep};

use crate::{
    Result,
    error::{ensure, error},
};

/// New connections that one address may open each second, after a burst of twice its limit.
const OPENINGS_PER_SECOND: NonZeroU32 = NonZeroU32::new(20).unwrap();

type Counts = Arc<Mutex<HashMap<IpAddr, usize>>>;

pub struct ConnectionLimits {
    allowed_origins: Vec<String>,
    trust_proxy: bool,
    per_address: usize,
    counts: Counts,
    openings: DefaultKeyedRateLimiter<IpAddr>,
}

/// Who is at the other end of a connection. It counts against the limits until the last clone is dropped.
#[derive(Clone)]
pub struct Caller {
    pub address: IpAddr,
    pub _place: Arc<(OwnedSemaphorePermit, Option<Seat>)>,
}

/// One of an address's connections.
pub struct Seat {
    address: IpAddr,
    counts: Counts,
}

impl ConnectionLimits {
    pub fn new(origins: &[String], trust_proxy: bool, per_address: usize) -> Self {
        let burst = NonZeroU32::new(2 * per_address as u32).unwrap_or(OPENINGS_PER_SECOND);
        let openings = RateLimiter::keyed(Quota::per_second(OPENINGS_PER_SECOND).allow_burst(burst));
        let allowed_origins = origins.iter().map(|origin| origin.trim_end_matches('/').to_owned()).collect();
        Self { allowed_origins, trust_proxy, per_address, counts: Counts::default(), openings }
    }

    /// Judges a TCP connection. Behind a proxy its address says nothing.
    pub fn admit_connection(&self, peer: IpAddr) -> Result<Option<Seat>> {
        (!self.trust_proxy).then(|| self.seat(peer)).transpose()
    }

    /// Judges a request to open a WebSocket.
    pub fn admit_socket(&self, peer: IpAddr, headers: &HeaderMap) -> Result<Option<Seat>> {
        self.check_origin(headers)?;
        self.trust_proxy.then(|| self.seat(self.client(peer, headers))).transpose()
    }

    /// The client's own address.
    pub fn client(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        forwarded_for(headers).filter(|_| self.trust_proxy).unwrap_or(peer)
    }

    fn seat(&self, address: IpAddr) -> Result<Seat> {
        let address = subscriber(address);
        let mut counts = self.counts.lock();
        // Loopback is this machine's own software, or a proxy that stands for everybody.
        if !address.is_loopback() {
            let busy =
                || error!(Quota, "the Jet has too many connections from your address: close some, and try again");
            self.openings.check_key(&address).map_err(|_| busy())?;
            if counts.get(&address).is_some_and(|&count| count >= self.per_address) {
                return Err(busy());
            }
        }
        *counts.entry(address).or_default() += 1;
        Ok(Seat { address, counts: self.counts.clone() })
    }

    /// Forgets the addresses that have gone quiet.
    pub async fn tidy_forever(&self) {
        loop {
            sleep(Duration::from_secs(60)).await;
            self.openings.retain_recent();
        }
    }

    /// Only browsers send an origin. The Jet's own page is always allowed.
    fn check_origin(&self, headers: &HeaderMap) -> Result<()> {
        let Some(origin) = headers.get(header::ORIGIN).filter(|_| !self.allowed_origins.is_empty()) else {
            return Ok(());
        };
        let origin = origin.to_str().unwrap_or_default();
        let is_own =
            origin.split_once("://").zip(headers.get(header::HOST)).is_some_and(|((_, host), own)| own == host);
        let allowed = is_own || self.allowed_origins.iter().any(|allowed| allowed.eq_ignore_ascii_case(origin));
        ensure!(
            allowed,
            Denied,
            "the Jet does not serve this page's origin: its operator can add it with --allow-origin"
        );
        Ok(())
    }
}

/// The last entry is the one that the proxy itself added. A client can forge the others.
fn forwarded_for(headers: &HeaderMap) -> Option<IpAddr> {
    headers.get_all("x-forwarded-for").iter().next_back()?.to_str().ok()?.rsplit(',').next()?.trim().parse().ok()
}

/// One IPv6 subscriber has a whole /64.
fn subscriber(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) if !address.is_loopback() => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        if counts.get_mut(&self.address).map(|count| std::mem::replace(count, *count - 1)) == Some(1) {
            counts.remove(&self.address);
        }
    }
}
