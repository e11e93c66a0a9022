use serde::{Deserialize, Serialize};

use super::{ChunkKey, Grant, Secret};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Hash, text},
    host::{Cipher, Plaintext},
};

/// The longest URL that `share` returns.
const MAX_URL_LEN: usize = 200;
/// The characters of a printed secret: prefix, version digit, and 36 bytes in base32.
const PRINTED_LEN: usize = text::LINK.prefix.len() + 1 + 58;

/// The one secret in a share link. It names a sealed grant at the Jet, and opens it.
#[derive(Clone, Serialize, Deserialize)]
pub struct LinkSecret(pub(super) Secret);

impl LinkSecret {
    /// A grant has one link, so sharing it twice stores nothing new.
    pub fn of(grant: &Grant) -> Self {
        Self(grant.holder_seed().derive("link.secret"))
    }

    /// The same for a link that a shared drive lists. Its readers can open that, so it must fit no other grant with the
    /// same holder.
    pub fn bound_to(grant: &Grant) -> Self {
        Self(grant.holder_seed().derive_in("link.bound", &grant.authority().id().0))
    }

    /// Finds the secret in a URL, however a mail or chat app has escaped or decorated it.
    pub fn find_in(url: &str) -> Option<Result<Self>> {
        // The prefix can also occur in a tracking parameter, or by chance inside the secret.
        url.rmatch_indices(text::LINK.prefix).map(|(start, _)| Self::at_start_of(&url[start..])).reduce(
            |later, earlier| match later {
                Err(error) if error.code == Code::Invalid => earlier,
                settled => settled,
            },
        )
    }

    fn at_start_of(text: &str) -> Result<Self> {
        let printed: String = text.chars().take_while(char::is_ascii_alphanumeric).take(PRINTED_LEN).collect();
        let bytes = text::LINK.decode(&printed)?;
        let bytes =
            bytes[..].try_into().map_err(|_| error!(Invalid, "the link is incomplete: copy all of it again"))?;
        Ok(Self(Secret::new(bytes)))
    }

    /// The viewer's URL with the secret as its fragment, which browsers do not send.
    pub fn url(&self, viewer: &str) -> Result<String> {
        let room = MAX_URL_LEN - PRINTED_LEN - 1;
        ensure!(!viewer.contains('#'), Invalid, "the viewer's URL must have no fragment: the link's secret goes there");
        ensure!(
            viewer.len() <= room,
            Invalid,
            "the viewer's URL is too long for a link: the limit is {room} characters, and it has {}",
            viewer.len()
        );
        Ok(format!("{viewer}#{}", text::LINK.encode(self.0.expose())))
    }

    /// What the Jet files the sealed grant under.
    pub fn id(&self) -> Hash {
        *self.0.derive("link.id").expose()
    }

    /// Seals a grant the way a chunk is sealed.
    pub async fn seal(&self, cipher: &dyn Cipher, grant: &Grant) -> Result<Vec<u8>> {
        self.key().seal(cipher, &Plaintext::copy_of(&grant.to_bytes())).await
    }

    /// The grant that [`LinkSecret::seal`] sealed.
    pub async fn open(&self, cipher: &dyn Cipher, block: &[u8]) -> Result<Grant> {
        let opened = self.key().open(cipher, block).await.map_err(|error| error.at("the link's grant"))?;
        let grant = Grant::from_bytes(&zeroize::Zeroizing::new(opened.to_vec()))?;
        let is_its_own = [Self::of, Self::bound_to].iter().any(|link| link(&grant).id() == self.id());
        ensure!(is_its_own, Corrupt, "the Jet sent another grant than the link's");
        Ok(grant)
    }

    fn key(&self) -> ChunkKey {
        ChunkKey::new(&self.0.derive("link.key"), 0)
    }
}
