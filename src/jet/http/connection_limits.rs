//! Which connections are let in: by origin, and by how many their address has and opens.

use std::{collections::HashMap, net::IpAddr, num::NonZeroU32, sync::Arc, time::Duration};

use axum::http::{HeaderMap, header};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;
use tokio::{sync::OwnedSemaphorePermit, time::sleep};

use super::forwarding::{self, Proxies};
use crate::{Result, error::ensure, jet::fleet::ClientOrigin};

/// New connections that one address may open each second, after a burst of twice its limit.
const OPENINGS_PER_SECOND: NonZeroU32 = NonZeroU32::new(20).unwrap();

type Counts = Arc<Mutex<HashMap<IpAddr, usize>>>;

pub struct ConnectionLimits {
    allowed_origins: Vec<String>,
    proxies: Option<Proxies>,
    per_address: usize,
    counts: Counts,
    openings: DefaultKeyedRateLimiter<IpAddr>,
}

/// Who is at the other end of a connection. It counts against the limits until the last clone is dropped.
#[derive(Clone)]
pub struct Caller {
    pub address: IpAddr,
    pub _place: Arc<(OwnedSemaphorePermit, Option<ConnectionSlot>)>,
}

/// One of an address's connections.
pub struct ConnectionSlot {
    address: IpAddr,
    counts: Counts,
}

impl ConnectionLimits {
    pub fn new(origins: &[String], proxies: Option<Proxies>, per_address: usize) -> Self {
        let burst = NonZeroU32::new(2 * per_address as u32).unwrap_or(OPENINGS_PER_SECOND);
        let openings = RateLimiter::keyed(Quota::per_second(OPENINGS_PER_SECOND).allow_burst(burst));
        let allowed_origins = origins.iter().map(|origin| origin.trim_end_matches('/').to_owned()).collect();
        Self { allowed_origins, proxies, per_address, counts: Counts::default(), openings }
    }

    /// Judges a TCP connection. Behind a proxy its address says nothing.
    pub fn admit_connection(&self, peer: IpAddr) -> Result<Option<ConnectionSlot>> {
        if self.proxies.is_some() {
            Ok(None)
        } else {
            self.slot(forwarding::client_origin(peer, &HeaderMap::new(), None))
        }
    }

    /// Judges a request to open a WebSocket.
    pub fn admit_socket(&self, peer: IpAddr, headers: &HeaderMap) -> Result<(ClientOrigin, Option<ConnectionSlot>)> {
        self.check_origin(headers)?;
        let client_origin = forwarding::client_origin(peer, headers, self.proxies.as_ref());
        Ok((client_origin, if self.proxies.is_some() { self.slot(client_origin)? } else { None }))
    }

    fn slot(&self, client_origin: ClientOrigin) -> Result<Option<ConnectionSlot>> {
        let Some(address) = client_origin.subscriber() else { return Ok(None) };
        let mut counts = self.counts.lock();
        let is_within = self.openings.check_key(&address).is_ok()
            && counts.get(&address).is_none_or(|&count| count < self.per_address);
        ensure!(is_within, Quota, "the Jet has too many connections from your address: close some, and try again");
        *counts.entry(address).or_default() += 1;
        Ok(Some(ConnectionSlot { address, counts: self.counts.clone() }))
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
            "the Jet does not serve this page's origin, {origin:.200}: its operator can add it with --allow-origin"
        );
        Ok(())
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        if counts.get_mut(&self.address).map(|count| std::mem::replace(count, *count - 1)) == Some(1) {
            counts.remove(&self.address);
        }
    }
}
