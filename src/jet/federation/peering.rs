//! What follows a change on this Jet, whether or not it is in a federation.

use std::sync::Arc;

use super::Federation;
use crate::{
    Result,
    format::{Cid, notice::NoticeBody, record::Deletion},
    jet::files::Files,
};

/// The federation, in a build that has one.
#[derive(Clone)]
pub struct Peering(pub Option<Arc<Federation>>);

impl Peering {
    /// The federation, once the Jet has met a peer.
    pub fn active(&self) -> Option<&Arc<Federation>> {
        self.0.as_ref().filter(|federation| federation.has_peers())
    }

    /// Tells other Jets of an order, given how it went here.
    pub async fn pass_on(&self, news: NoticeBody, outcome: Result<()>) -> Result<()> {
        let Some(federation) = &self.0 else { return outcome };
        federation.pass_on(news, outcome).await
    }

    /// Brings a file's other Jets up to date.
    pub async fn spread(&self, file: Cid) {
        if let Some(federation) = &self.0 {
            federation.spread(file).await;
        }
    }

    /// Carries out a deletion that is verified, here and on the file's other Jets.
    pub async fn delete(&self, files: &Files, deletion: Deletion) -> Result<()> {
        let Some(federation) = &self.0 else { return files.delete(deletion).await.map(drop) };
        let here = federation.delete(deletion.clone()).await;
        federation.pass_on(NoticeBody::Deletion(deletion), here).await
    }
}
