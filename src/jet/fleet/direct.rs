//! Sharing out a tab that serves readers itself, so that no one client can use it up. Its page has 16 channels at once,
//! and 300 in its life.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit},
    time::Instant,
};

use super::ClientOrigin;
use crate::{Result, error::ensure};

/// Orders on readers' behalf at once. It is half of what a Drop reads at once, so that they cannot crowd out the Jet.
const TURNS: usize = 8;
/// What one client may have: of those, of channels in use, and of channels in all.
const TURNS_OF_A_PARTY: usize = 4;
const ACTIVE_CHANNELS_OF_A_PARTY: usize = 4;
const CHANNELS_OF_A_PARTY: usize = 24;
/// After so long unused, the page lets a channel make way for another.
const ACTIVE_FOR: Duration = Duration::from_secs(20);
const REMEMBERED_CHANNELS: usize = 1024;

/// An address; or where that is not known, one connection.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum ClientKey {
    Address(IpAddr),
    Connection(i64),
}

impl ClientKey {
    pub fn of(client_origin: ClientOrigin, connection: i64) -> Self {
        client_origin.subscriber().map_or(Self::Connection(connection), Self::Address)
    }
}

struct Channel {
    number: u32,
    client: ClientKey,
    used: Instant,
}

pub struct Direct {
    turns: Semaphore,
    turns_by_party: Mutex<HashMap<ClientKey, Weak<Semaphore>>>,
    channels: Mutex<VecDeque<Channel>>,
}

/// A client's turn at a holder.
pub type Turn<'a> = (OwnedSemaphorePermit, SemaphorePermit<'a>);

impl Default for Direct {
    fn default() -> Self {
        Self { turns: Semaphore::new(TURNS), turns_by_party: Mutex::default(), channels: Mutex::default() }
    }
}

impl Direct {
    pub async fn turn(&self, client: ClientKey) -> Option<Turn<'_>> {
        let own = {
            let mut by_party = self.turns_by_party.lock();
            by_party.retain(|_, turns| turns.strong_count() > 0);
            let own = by_party.get(&client).and_then(Weak::upgrade);
            let own = own.unwrap_or_else(|| Arc::new(Semaphore::new(TURNS_OF_A_PARTY)));
            by_party.insert(client, Arc::downgrade(&own));
            own
        };
        Some((own.acquire_owned().await.ok()?, self.turns.acquire().await.ok()?))
    }

    /// Counts a use of a channel, new or not, unless that takes its client past its share.
    pub fn use_channel(&self, client: ClientKey, number: u32) -> Result<()> {
        let mut channels = self.channels.lock();
        let others = || channels.iter().filter(|channel| channel.client == client && channel.number != number);
        let active = others().filter(|channel| channel.used.elapsed() < ACTIVE_FOR).count();
        ensure!(
            active < ACTIVE_CHANNELS_OF_A_PARTY && others().count() < CHANNELS_OF_A_PARTY,
            Quota,
            "an address has at most {ACTIVE_CHANNELS_OF_A_PARTY} channels to a holder at once, and {CHANNELS_OF_A_PARTY} in all"
        );
        channels.retain(|channel| (channel.client, channel.number) != (client, number));
        channels.truncate(REMEMBERED_CHANNELS - 1);
        channels.push_front(Channel { number, client, used: Instant::now() });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn client(address: &str, connection: i64) -> ClientKey {
        ClientKey::of(ClientOrigin::Remote(address.parse().unwrap()), connection)
    }

    #[test]
    fn connections_from_one_address_share_their_channels_at_once_and_in_all() {
        let direct = Direct::default();
        let opens =
            |number: u32| direct.use_channel(client(&format!("2001:db8::{number}"), number.into()), number).is_ok();
        for round in 0..7 {
            assert_eq!(
                (10 * round..10 * round + 10).filter(|&number| opens(number)).count(),
                if round < 6 { 4 } else { 0 }
            );
            direct.channels.lock().iter_mut().for_each(|channel| channel.used -= ACTIVE_FOR);
        }
        assert_eq!(
            [0, 1, 2, 3, 10].map(opens),
            [true, true, true, true, false],
            "an idle one counts once it is used again"
        );
        assert!(direct.use_channel(client("192.0.2.1", 0), 99).is_ok());
    }

    #[test]
    fn one_address_leaves_turns_for_another() {
        let direct = Direct::default();
        let take = |address, connection| direct.turn(client(address, connection)).now_or_never().flatten();
        let taken: Vec<_> = (0..8).filter_map(|connection| take("192.0.2.1", connection)).collect();
        assert_eq!((taken.len(), take("192.0.2.2", 0).is_some()), (4, true));
    }
}
