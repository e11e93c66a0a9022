//! A root sealed under a password or another root, as text that a server may keep.

use zeroize::Zeroizing;

use super::{ChunkKey, Root, Secret};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{SEAL_OVERHEAD, text, to_array},
    host::{Plaintext, RingCipher},
};

const SALT_LEN: usize = 16;

/// What a root is locked with.
pub enum RootKey {
    /// A password, [stretched](super::Lock::stretch) with the locked root's salt.
    Password(Secret),
    /// Another root.
    Root(Root),
}

impl RootKey {
    fn kind(&self) -> u8 {
        matches!(self, Self::Root(_)).into()
    }

    fn key(&self, salt: &[u8]) -> ChunkKey {
        let secret = match self {
            Self::Password(stretched) => stretched.derive("root.lock.password"),
            Self::Root(root) => root.0.derive_in("root.lock.key", salt),
        };
        ChunkKey::new(&secret, 0)
    }
}

/// See the module's description.
pub struct LockedRoot {
    kind: u8,
    /// Random.
    pub salt: [u8; SALT_LEN],
    sealed: Vec<u8>,
}

impl LockedRoot {
    /// Locks a root, and gives the text.
    pub async fn lock(root: &Root, key: &RootKey, salt: [u8; SALT_LEN]) -> Result<String> {
        let sealed = key.key(&salt).seal(&RingCipher, &Plaintext::copy_of(root.0.expose())).await?;
        Ok(text::LOCKED_ROOT.encode(&[&[key.kind()][..], &salt, &sealed].concat()))
    }

    /// Reads the text. Its checksum tells damage from a wrong password.
    pub fn parse(printed: &str) -> Result<Self> {
        let damaged = || error!(Invalid, "the locked root is damaged or cut short");
        let is_ours = printed.trim_start().starts_with(text::LOCKED_ROOT.prefix);
        let bytes = text::LOCKED_ROOT
            .decode(printed)
            .map_err(|error| if is_ours && error.code == Code::Invalid { damaged() } else { error })?;
        match &bytes[..] {
            [kind @ (0 | 1), rest @ ..] if rest.len() == SALT_LEN + 32 + SEAL_OVERHEAD => {
                Ok(Self { kind: *kind, salt: to_array(rest), sealed: rest[SALT_LEN..].to_vec() })
            }
            _ => Err(damaged()),
        }
    }

    /// The root.
    pub async fn unlock(&self, key: &RootKey) -> Result<Root> {
        let [own, given] = [self.kind, key.kind()].map(|kind| ["password", "key"][usize::from(kind)]);
        ensure!(own == given, Denied, "this root was locked with a {own}, not with a {given}");
        let opened = key.key(&self.salt).open(&RingCipher, &self.sealed).await;
        Root::from_bytes(&Zeroizing::new(opened.map_err(|_| error!(Denied, "the {own} is wrong"))?.to_vec()))
    }
}
