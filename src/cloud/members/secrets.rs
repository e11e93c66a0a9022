//! Finding the secrets of a roster's epochs, and making a new one.

use std::collections::BTreeSet;

use bytes::Bytes;
use zeroize::Zeroizing;

use crate::{
    Result,
    error::ensure,
    format::{
        codec::List,
        roster::{EpochId, MAX_EARLIER, MAX_NAME_LEN, NewEpoch, Roster, Sealed, Wrap, WrapKey, Wraps, wraps_digest},
        to_array,
    },
    host::{Plaintext, RingCipher, Slicer},
    keys::{ChunkKey, EpochSecret, Keyring, Secret, Unwrapper},
};

/// Oldest first.
pub fn epochs(roster: &Roster) -> Vec<NewEpoch> {
    roster.links().iter().filter_map(|link| link.change.draft.epoch.clone()).collect()
}

pub async fn seal(key: &ChunkKey, bytes: &[u8]) -> Result<Bytes> {
    Ok(key.seal(&RingCipher, &Plaintext::copy_of(bytes)).await?.into())
}

pub async fn open(key: &ChunkKey, block: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    Some(Zeroizing::new(key.open(&RingCipher, block).await.ok()?.to_vec()))
}

pub fn id_of(secret: &EpochSecret) -> EpochId {
    to_array(&secret.commitment())
}

pub async fn seal_name(secret: &EpochSecret, name: &str) -> Result<Sealed> {
    ensure!(name.len() <= MAX_NAME_LEN, Invalid, "a name has at most {MAX_NAME_LEN} bytes, not {}", name.len());
    Ok(Sealed { epoch: id_of(secret), block: seal(&secret.names(), name.as_bytes()).await? })
}

/// An empty name, if it cannot be read. One member's malformed name must not hide the others.
pub async fn open_name(keyring: &Keyring, name: &Sealed) -> String {
    let Ok(secret) = keyring.secret(&name.epoch) else { return String::new() };
    let opened = open(&EpochSecret(secret).names(), &name.block).await;
    opened.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).unwrap_or_default()
}

/// The epoch that the roster commits a secret to.
fn epoch_of(epochs: &[NewEpoch], secret: &EpochSecret) -> Option<EpochId> {
    let commitment = secret.commitment();
    epochs.iter().rfind(|epoch| epoch.commitment == commitment).map(NewEpoch::id)
}

/// Keeps the secrets that some keys find in some wraps.
pub fn unwrap(keyring: &Keyring, epochs: &[NewEpoch], keys: &[Unwrapper], wraps: &[Wrap]) {
    for secret in wraps.iter().flat_map(|wrap| keys.iter().filter_map(|key| key.unwrap(wrap))) {
        epoch_of(epochs, &secret).inspect(|&epoch| keyring.add(epoch, secret.0.clone()));
    }
}

/// Opens those of the earlier secrets in a known epoch that are `wanted`, and gives the ones that were true.
async fn open_earlier(
    keyring: &Keyring,
    epochs: &[NewEpoch],
    epoch: &NewEpoch,
    is_wanted: &dyn Fn(&EpochId) -> bool,
) -> Vec<EpochId> {
    let (Ok(secret), mut found) = (keyring.secret(&epoch.id()), Vec::new()) else { return Vec::new() };
    for sealed in epoch.earlier.iter().filter(|sealed| is_wanted(&sealed.epoch)) {
        let Some(bytes) = open(&EpochSecret(secret.clone()).earlier(), &sealed.block).await else { continue };
        let earlier = EpochSecret(Secret::new(to_array(&bytes)));
        if epoch_of(epochs, &earlier) == Some(sealed.epoch) {
            keyring.add(sealed.epoch, earlier.0);
            found.push(sealed.epoch);
        }
    }
    found
}

/// Keeps all the secrets that the known ones lead back to.
pub async fn follow(keyring: &Keyring, epochs: &[NewEpoch], slicer: &Slicer) {
    for (index, epoch) in epochs.iter().enumerate().rev() {
        open_earlier(keyring, &epochs[..index], epoch, &|id| keyring.secret(id).is_err()).await;
        slicer.pause().await;
    }
}

/// The known secrets that no later one truly seals, latest first.
pub async fn unreached(keyring: &Keyring, epochs: &[NewEpoch], slicer: &Slicer) -> Vec<(EpochId, Secret)> {
    let (mut reached, mut found) = (BTreeSet::new(), Vec::new());
    for (index, epoch) in epochs.iter().enumerate().rev() {
        let Ok(known) = keyring.secret(&epoch.id()) else { continue };
        if !reached.contains(&epoch.id()) {
            found.push((epoch.id(), known));
        }
        reached.extend(open_earlier(keyring, &epochs[..index], epoch, &|_| true).await);
        slicer.pause().await;
    }
    found
}

/// An epoch with this secret, for these keys. It leads back to every known one.
pub async fn new_epoch(
    keyring: &Keyring,
    epochs: &[NewEpoch],
    secret: &EpochSecret,
    recipients: &[WrapKey],
    slicer: &Slicer,
) -> Result<(NewEpoch, Wraps)> {
    let (mut earlier, mut wraps) = (Vec::new(), Vec::new());
    for (epoch, known) in unreached(keyring, epochs, slicer).await.into_iter().take(MAX_EARLIER) {
        earlier.push(Sealed { epoch, block: seal(&secret.earlier(), known.expose()).await? });
    }
    for key in recipients {
        wraps.extend(secret.wrap(key));
        slicer.pause().await;
    }
    let wraps = List::new(wraps, "members")?;
    let earlier = List::new(earlier, "epochs")?;
    Ok((NewEpoch { commitment: secret.commitment(), earlier, wraps: wraps_digest(&wraps) }, wraps))
}
