//! The keys of one member of a shared drive, and of one invitation to it.

use super::{ChunkKey, Root, Secret, Unwrapper};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Signer, pointer::DriveId, text, to_array},
};

/// The longest URL of an invitation.
const MAX_URL_LEN: usize = 400;
/// The prefix, the version digit, and the drive's id, the secret and their checksum in base32.
const PRINTED_LEN: usize = text::INVITATION.prefix.len() + 1 + ((64 + 4) * 8_usize).div_ceil(5);

/// What a root has for one stay in one drive.
pub struct MemberKeys(Secret);

impl MemberKeys {
    /// Those of the profile with this salt.
    pub fn new(root: &Root, salt: &[u8; 16]) -> Self {
        Self(root.0.derive_in("member.root", salt))
    }

    /// What signs its grants.
    pub fn link_key(&self) -> Signer {
        self.0.derive("member.links").signer()
    }

    /// What opens its wraps.
    pub fn unwrapper(&self) -> Unwrapper {
        Unwrapper::derive(self.0.derive("member.wrap").expose())
    }

    /// What seals the links of its invitations, so that its other devices can show them.
    pub fn invitations(&self) -> ChunkKey {
        ChunkKey::new(&self.0.derive("member.invitations"), 0)
    }
}

/// What an invitation's link holds.
pub struct InvitationLink {
    /// The drive.
    pub drive: DriveId,
    /// Random.
    pub secret: Secret,
}

impl InvitationLink {
    /// Finds one in a URL, however a mail or chat app has decorated it. No error quotes the text.
    pub fn find_in(url: &str) -> Result<Self> {
        let cut_short = || error!(Invalid, "the invitation's link is incomplete: copy all of it again");
        let mut outcome = Err(match url.contains("://") && !url.contains("#sc") {
            true => cut_short(),
            false => error!(Invalid, "this is not an invitation to a drive, or its link is incomplete"),
        });
        for (start, _) in url.match_indices(text::INVITATION.prefix) {
            let printed: String =
                url[start..].chars().take_while(char::is_ascii_alphanumeric).take(PRINTED_LEN).collect();
            outcome = match text::INVITATION.decode(&printed) {
                Ok(bytes) if bytes.len() == 64 && DriveId(to_array(&bytes)).is_shared() => {
                    return Ok(Self { drive: DriveId(to_array(&bytes)), secret: Secret::new(to_array(&bytes[32..])) });
                }
                Err(error) if error.code == Code::Unsupported => Err(error),
                _ => Err(cut_short()),
            };
        }
        outcome
    }

    /// The viewer's URL with this as its fragment, which browsers do not send.
    pub fn url(&self, viewer: &str) -> Result<String> {
        let (room, length) = (MAX_URL_LEN - PRINTED_LEN - 1, viewer.len());
        ensure!(!viewer.contains('#'), Invalid, "the viewer's URL must have no fragment: the link's secret goes there");
        ensure!(length <= room, Invalid, "the viewer's URL has at most {room} characters, not {length}");
        let bytes = zeroize::Zeroizing::new([self.drive.0, *self.secret.expose()].concat());
        Ok(format!("{viewer}#{}", text::INVITATION.encode(&bytes)))
    }

    /// What signs a joining.
    pub fn signer(&self) -> Signer {
        self.secret.derive("invitation.sign").signer()
    }

    /// What opens the epoch's secret while it is open.
    pub fn unwrapper(&self) -> Unwrapper {
        Unwrapper::derive(self.secret.derive("invitation.wrap").expose())
    }
}
