use crate::{
    Result,
    error::error,
    format::{Cid, Head, codec::Stored, pointer::DriveId, sha256, text},
    keys::LinkSecret,
};

/// What a caller names a file by.
#[derive(Clone)]
pub enum Reference {
    /// A file's id, with its head if the caller has that too.
    File(Cid, Option<String>),
    /// A grant's text.
    Grant(String),
    /// A share link's secret.
    Link(LinkSecret),
    /// An entry of one of the owner's drives, by its version.
    Entry(DriveId, [u8; 16]),
}

impl Reference {
    /// Tells a file id, a grant and a share link apart. No error quotes the text: it may be secret.
    pub fn parse(reference: &str, head: Option<String>) -> Result<Self> {
        let reference = reference.trim();
        let is_locked = reference.rmatch_indices(text::LOCK.prefix).next().is_some();
        if reference.get(..text::GRANT.prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(text::GRANT.prefix))
        {
            Ok(Self::Grant(reference.to_owned()))
        } else if reference.starts_with("baf") && reference.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            Ok(Self::File(reference.parse()?, head))
        } else if reference.starts_with(text::ENTRY.prefix) {
            let id = text::ENTRY.decode(reference)?;
            let parts =
                id.split_first_chunk().and_then(|(drive, version)| Some((DriveId(*drive), version.try_into().ok()?)));
            parts
                .map(|(drive, version)| Self::Entry(drive, version))
                .ok_or_else(|| error!(Invalid, "the entry's id is malformed"))
        } else if let Some(secret) = LinkSecret::find_in(reference).filter(|found| found.is_ok() || !is_locked) {
            secret.map(Self::Link)
        } else if is_locked {
            Err(error!(Denied, "this link has a password: `unlock` gives its grant"))
        } else if reference.contains(text::INVITATION.prefix) {
            Err(error!(Invalid, "this is an invitation to a shared drive: `join` takes it"))
        } else if reference.contains("://") {
            Err(error!(Invalid, "the link is incomplete: the part after its # is missing. Copy all of it again"))
        } else {
            Err(error!(Invalid, "this is not a file, a file id, a grant or a share link"))
        }
    }

    /// The same for two references to the same file with the same rights.
    pub(crate) fn cache_key(&self) -> [u8; 32] {
        match self {
            Self::File(id, _) => sha256(&[b"file", &id.0]),
            Self::Grant(printed) => sha256(&[b"grant", printed.as_bytes()]),
            Self::Link(secret) => sha256(&[b"link", &secret.id()]),
            Self::Entry(drive, version) => sha256(&[b"entry", &drive.0, version]),
        }
    }
}

/// The text of a [`Reference::Entry`].
pub fn entry_id(drive: DriveId, version: [u8; 16]) -> String {
    text::ENTRY.encode(&[&drive.0[..], &version].concat())
}

/// A head as text, for a file object that may be kept as JSON.
pub fn print_head(head: &Head) -> String {
    text::HEAD.encode(&head.to_bytes())
}

/// Reads [`print_head`]'s text.
pub fn parse_head(printed: &str) -> Result<Head> {
    Head::from_bytes(&text::HEAD.decode(printed)?)
}
