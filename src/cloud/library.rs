//! Looking at and tidying what is stored: `stat`, `list`, `health` and `delete`.

use bytes::Bytes;

use super::{Cloud, FileInfo, Reference, connection::unexpected};
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, record::Deletion},
    protocol::cloud::{Health, Reply, Request},
};

impl Cloud {
    /// Describes a file. It always asks the Jet, so it fails for what is deleted, expired or revoked.
    pub async fn stat(&self, reference: &Reference) -> Result<FileInfo> {
        let file = self.open(reference).await?;
        let stored_at = match file.issuer.grant() {
            Some(grant) => {
                self.link.retrying(async |connection| connection.present(grant).await).await.map(|()| None)?
            }
            None => Some(self.look_up(file.id).await?.stored),
        };
        Ok(FileInfo { stored_at, ..self.describe(&file, &self.paths(&file).await?.0).await? })
    }

    /// All of the owner's files, oldest first. It reads nothing from Drops, so a folder has no paths here.
    pub async fn list(&self) -> Result<Vec<FileInfo>> {
        self.owner()?;
        let (mut files, mut after) = (Vec::new(), 0);
        let mut seen = std::collections::BTreeSet::new();
        loop {
            let (Reply::Files(page), _) = self.link.call(Request::List { after }, Bytes::new()).await? else {
                return Err(unexpected());
            };
            if page.is_empty() {
                return Ok(files);
            }
            for listed in page.into_vec() {
                // Only the owner can sign an upload, so a Jet cannot keep a listing going for ever.
                ensure!(
                    seen.insert(Cid::of(&listed.record.listing.upload.0)),
                    Corrupt,
                    "the Jet's listing repeats itself"
                );
                after = listed.cursor;
                let stored_at = Some(listed.stored);
                files.push(FileInfo { stored_at, ..self.describe(&self.open_listed(listed).await?, &[]).await? });
            }
        }
    }

    /// What the Jet says of how safe a file is. A Cloud cannot check it.
    pub async fn health(&self, reference: &Reference) -> Result<Health> {
        let file = self.open(reference).await?;
        let request = Request::Health(file.id, file.grant_id());
        let (Reply::Health(health), _) = self.call_for(&file, request, Bytes::new()).await? else {
            return Err(unexpected());
        };
        Ok(health)
    }

    /// Deletes one of the owner's files, with its links.
    pub async fn delete(&self, reference: &Reference) -> Result<()> {
        let Reference::File(id, _) = reference else {
            return Err(error!(Denied, "delete takes one of your own files or its id, not a grant or a link"));
        };
        let listed = self.look_up(*id).await?;
        let listing = listed.record.listing;
        self.open_listed(listed).await?;
        let deletion = Deletion::sign(&self.owner()?.account, listing);
        self.link.call(Request::Delete(deletion), Bytes::new()).await.map(drop)
    }
}
