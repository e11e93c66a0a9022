use std::cell::OnceCell;

use ring::hmac;

use super::{ChunkKey, DriveKeys, Secret, TrackKeys};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Hash, Signer,
        manifest::{Manifest, Salt, Track, track_prefix},
        pointer::DriveId,
        text, to_array,
    },
};

/// The only thing that an owner must keep.
#[derive(Clone)]
pub struct Root(pub(super) Secret);

impl Root {
    /// A fresh random root.
    pub fn generate() -> Result<Self> {
        Secret::generate().map(Self)
    }

    /// A root from its 32 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let bytes = bytes.try_into().map_err(|_| error!(Invalid, "a root has 32 bytes, not {}", bytes.len()))?;
        Ok(Self(Secret::new(bytes)))
    }

    /// A root from its printable form.
    pub fn parse(printed: &str) -> Result<Self> {
        Self::from_bytes(&text::ROOT.decode(printed)?)
    }

    /// The printable form.
    pub fn print(&self) -> String {
        text::ROOT.encode(self.0.expose())
    }

    /// The key that a Jet knows this owner by.
    pub fn account(&self) -> Signer {
        self.0.derive("account.sign").signer()
    }

    /// What a Jet knows a drive by, and what seals its pointers of the first format.
    pub fn drive(&self, name: &str) -> (DriveId, ChunkKey) {
        let drive = self.0.derive_in("drive.root", name.as_bytes());
        (DriveId(*drive.derive("drive.id").expose()), ChunkKey::new(&drive.derive("drive.key"), 0))
    }

    /// The keys of the drive with this id. So an entry's id is enough to find it, without the drive's name.
    pub fn drive_keys(&self, id: DriveId) -> DriveKeys {
        DriveKeys(self.0.derive_in("drive.log", &id.0))
    }

    /// Starts to compute a file's salt from its content.
    pub fn salt_hasher(&self) -> SaltHasher {
        SaltHasher(hmac::Context::with_key(&self.0.derive("file.salt").hmac_key()))
    }

    /// The keys of the file with this salt.
    pub fn file_keys(&self, salt: Salt) -> FileKeys {
        let file_root = self.0.derive_in("file.root", &salt);
        FileKeys {
            salt,
            enc: file_root.derive("enc.root"),
            access: file_root.derive("access.root"),
            signer: OnceCell::new(),
        }
    }

    /// The keys of a stored file, once its public keys are seen to be this root's.
    pub fn keys_of(&self, manifest: &Manifest) -> Result<FileKeys> {
        let keys = self.file_keys(manifest.salt);
        let public_keys = (keys.enc_signer().public_key(), keys.access_signer().public_key());
        ensure!(
            public_keys == (manifest.enc_key, manifest.access_key),
            Denied,
            "this file was stored with another root: connect with that root, or ask its owner for a grant"
        );
        Ok(keys)
    }
}

/// Computes a salt from the content tracks, taken in order of name.
pub struct SaltHasher(hmac::Context);

impl SaltHasher {
    /// Starts the next track.
    pub fn track(&mut self, name: &str, chunks: u32) {
        self.0.update(&track_prefix(name, chunks));
    }

    /// Adds the digest of the track's next chunk.
    pub fn chunk(&mut self, digest: &Hash) {
        self.0.update(digest);
    }

    /// The salt.
    pub fn finish(self) -> Salt {
        to_array(self.0.sign().as_ref())
    }
}

/// One file's encryption root and access root.
pub struct FileKeys {
    salt: Salt,
    enc: Secret,
    access: Secret,
    signer: OnceCell<Signer>,
}

impl FileKeys {
    /// The keys of every chunk of a track.
    pub fn track(&self, name: &str) -> TrackKeys {
        TrackKeys::whole(self.enc.derive(&format!("track.{name}")))
    }

    /// The key that signs grants.
    pub fn access_signer(&self) -> &Signer {
        self.signer.get_or_init(|| self.access.derive("sign").signer())
    }

    /// The manifest that binds these keys to these tracks.
    pub fn manifest(&self, tracks: Vec<Track>) -> Result<Manifest> {
        Manifest::new(self.salt, &self.enc_signer(), self.access_signer().public_key(), tracks)
    }

    fn enc_signer(&self) -> Signer {
        self.enc.derive("sign").signer()
    }
}
