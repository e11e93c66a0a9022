//! An entry keeps its author's signature, so whoever writes a checkpoint cannot invent one.

use std::rc::Rc;

use crate::{
    Result,
    cloud::drive::core::{Authorship, Content, Entry},
    error::error,
    format::{Hash, PublicKey, Signer, codec::encode, domain, pointer::DriveId, sha256},
};

/// All that a `put` brings but its path, which others may change.
fn digest(drive: DriveId, entry: &Entry, content: &Hash) -> Hash {
    let Entry { version, size, media_type, modified, metadata, .. } = entry;
    sha256(&[&encode(&(drive, version, content, size, media_type, modified, metadata))])
}

/// Signs a new entry as an account's.
pub fn sign(account: &Signer, drive: DriveId, entry: &mut Entry) -> Result<()> {
    let content = match &entry.content {
        Content::Inline(bytes) => sha256(&[bytes]),
        Content::File(file, _) => file.file.0,
        Content::Packed(..) => return Err(error!(Invalid, "the entry is not new")),
    };
    let signature = account.sign(domain::AUTHOR, &digest(drive, entry, &content));
    entry.provenance.authorship = Some(Rc::new(Authorship { author: account.public_key(), content, signature }));
    Ok(())
}

/// Who has signed an entry. Small content is held to its digest when it is read.
pub fn signer_of(drive: DriveId, entry: &Entry) -> Option<PublicKey> {
    let Authorship { author, content, signature } = &**entry.provenance.authorship.as_ref()?;
    let is_its_content = entry.file().is_none_or(|file| file.file.0 == *content);
    (is_its_content && author.signed(domain::AUTHOR, &digest(drive, entry, content), signature)).then_some(*author)
}
