//! Revocations, deletions and evidence. Each is verified, then acted on and logged together, and only then passed on.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    Federation,
    peer::{too_slow, unexpected},
};
use crate::{
    Code, Result,
    error::ensure,
    format::{
        Cid, MAX_BLOCK_SIZE, PublicKey,
        codec::Stored,
        notice::{News, Notice},
    },
    jet::{
        Jet,
        index::{files, gossip, peers},
        off_thread, orders,
    },
    native::steady_now,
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
    if jet.index.read(move |db| gossip::has(db, &known)).await? {
        return Ok(());
    }
    act_if_able(jet, notice.clone()).await?;
    let is_new = jet.index.write(move |db| gossip::add(db, &notice, steady_now())).await?;
    jet.metrics.notices.inc_by(is_new.into());
    Ok(())
}

/// Verifies a notice and carries it out. It fails with `not-found` if the file is not here.
pub async fn act_on(jet: &Arc<Jet>, notice: Arc<Notice>) -> Result<()> {
    let check = move || {
        // Or it would not fit a page of the log, and nobody could read past it.
        ensure!(notice.to_bytes().len() <= MAX_BLOCK_SIZE, Invalid, "a notice has at most {MAX_BLOCK_SIZE} bytes");
        notice.verify()?;
        Ok((notice.news.verify()?, notice.news.clone()))
    };
    let (issuer, news) = off_thread(check).await?;
    orders::carry_out(jet, news, issuer).await
}

/// A notice is true all the same where this Jet lacks its file, or room for it.
async fn act_if_able(jet: &Arc<Jet>, notice: Arc<Notice>) -> Result<()> {
    match act_on(jet, notice).await {
        Err(error) if matches!(error.code, Code::NotFound | Code::Quota) => Ok(()),
        outcome => outcome,
    }
}

/// Has the Jets that keep a file act on news, and fails unless one does.
pub async fn confirm(jet: &Arc<Jet>, news: News) -> Result<()> {
    let notice = Notice::sign(&jet.federation()?.signer, news);
    let outcomes = ask_keepers(jet, notice.news.file(), PeerRequest::Act(notice)).await?;
    let rank = |outcome: &Result<()>| outcome.as_ref().err().map(|error| error.code == Code::NotFound);
    outcomes.into_iter().min_by_key(rank).unwrap_or_else(|| Err(files::not_found()))
}

async fn ask_keepers(jet: &Jet, file: Cid, request: PeerRequest) -> Result<Vec<Result<()>>> {
    let federation = jet.federation()?;
    let ask = async |keeper| {
        let peer = federation.peers.get(keeper);
        let answer = timeout(TELL_PATIENCE, peer.request(federation, request.clone(), Bytes::new())).await;
        answer.unwrap_or_else(|_| Err(too_slow())).map(drop)
    };
    Ok(join_all(federation.keepers(Subject::File(file)).await.into_iter().map(ask)).await)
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
        ask_keepers(jet, news.file(), PeerRequest::Tell(notice)).await?;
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
            federation.notices_read.fetch_add(1, Ordering::Relaxed);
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
    while let Some((row, notice)) = jet.index.read(move |db| gossip::next_about(db, file, after)).await? {
        after = row;
        act_if_able(jet, Arc::new(notice)).await?;
    }
    Ok(())
}
