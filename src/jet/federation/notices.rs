//! Revocations, deletions and evidence. Each is verified, then acted on and logged together, and only then passed on.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Federation, peer::unexpected};
use crate::{
    Code, Result,
    error::ensure,
    format::{
        Cid, PublicKey,
        codec::Stored,
        notice::{News, Notice},
    },
    jet::{Jet, index::peers, off_thread, orders},
    native::now,
    protocol::{
        peer::{PeerReply, PeerRequest},
        relay::Subject,
    },
};

/// How long a file's other Jets get to say that they have acted.
pub const TELL_PATIENCE: Duration = Duration::from_secs(5);
/// Pages of one peer's log that are read in one go.
const MAX_PAGES: usize = 4096;

/// Acts on a notice from a peer, and logs it.
pub async fn hear(jet: &Arc<Jet>, notice: Notice) -> Result<()> {
    let notice = Arc::new(notice);
    let known = notice.clone();
    if jet.index.read(move |db| peers::has_notice(db, &known)).await? {
        return Ok(());
    }
    let checked = notice.clone();
    let issuer = off_thread(move || checked.verify().and_then(|()| checked.news.verify())).await?;
    match orders::carry_out(jet, notice.news.clone(), issuer).await {
        // It is true all the same, and others may have the file, or room for it.
        Err(error) if !matches!(error.code, Code::NotFound | Code::Quota) => return Err(error),
        _ => {}
    }
    let is_new = jet.index.write(move |db| peers::add_notice(db, &notice, now())).await?;
    jet.metrics.notices.inc_by(is_new.into());
    Ok(())
}

/// Whether a message is a true notice; or nothing, if this Jet cannot tell.
pub async fn judge_gossip(jet: &Arc<Jet>, message: &[u8]) -> Option<bool> {
    match async { hear(jet, Notice::from_bytes(message)?).await }.await {
        Ok(()) => Some(true),
        Err(error) => matches!(error.code, Code::Invalid | Code::Denied).then_some(false),
    }
}

/// Makes news known: here, to every Jet that is listening, and before it resolves to those that have the file.
pub async fn tell(jet: &Arc<Jet>, news: News) -> Result<()> {
    let federation = jet.federation()?;
    let (notice, is_evidence) = (Notice::sign(&federation.signer, news.clone()), matches!(news, News::Cheating(..)));
    hear(jet, notice.clone()).await?;
    federation.overlay.publish(notice.to_bytes());
    if !is_evidence {
        let keepers = federation.keepers(Subject::File(news.file())).await;
        let tell_one = async |keeper| {
            let peer = federation.peers.get(keeper);
            timeout(TELL_PATIENCE, peer.request(federation, PeerRequest::Tell(notice.clone()), Bytes::new())).await
        };
        join_all(keepers.into_iter().map(tell_one)).await;
    }
    Ok(())
}

/// Reads what is new in a peer's log.
pub async fn catch_up(jet: &Arc<Jet>, federation: &Federation, key: PublicKey) -> Result<()> {
    let peer = federation.peers.get(key);
    let _turn = peer.catching_up.lock().await;
    let mut cursor = jet.index.read(move |db| peers::cursor(db, key)).await?;
    for _ in 0..MAX_PAGES {
        let (PeerReply::Notices(notices, next), _) =
            peer.ask(federation, PeerRequest::Notices(cursor), Bytes::new()).await?
        else {
            return Err(unexpected());
        };
        if notices.is_empty() {
            break;
        }
        for notice in notices.iter() {
            match Notice::from_bytes(notice) {
                // A later release's news is passed over, so that what follows it is still heard.
                Err(error) if error.code == Code::Unsupported => {}
                notice => hear(jet, notice?).await?,
            }
        }
        ensure!(next.log != cursor.log || next.after > cursor.after, Corrupt, "its log does not advance");
        cursor = next;
        jet.index.write_lazily(move |db| peers::set_cursor(db, key, next)).await?;
    }
    Ok(())
}

/// Acts on what was heard about a file before this Jet had it.
pub async fn replay(jet: &Arc<Jet>, file: Cid) -> Result<()> {
    let mut after = 0;
    while let Some((row, Notice { news, .. })) = jet.index.read(move |db| peers::notice_about(db, file, after)).await? {
        after = row;
        let checked = news.clone();
        match orders::carry_out(jet, news, off_thread(move || checked.verify()).await?).await {
            Err(error) if !matches!(error.code, Code::NotFound | Code::Quota) => return Err(error),
            _ => {}
        }
    }
    Ok(())
}
