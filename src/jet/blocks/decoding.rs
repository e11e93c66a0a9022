//! Getting a block by any means: from the index, from a holder, or from the rest of its stripe.

use std::{num::NonZeroUsize, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, Semaphore},
    time::timeout,
};

use super::{Blocks, STRIPES_AT_ONCE, erasure};
use crate::{
    Result,
    error::{ensure, error},
    format::Cid,
    jet::{
        index::{
            BlockRow, StripeRow,
            blocks::{self, Located},
            spool,
            stripes::{self, Stripe},
        },
        runtime::off_thread,
    },
};

/// A reader wants a stripe's blocks one after another, and should pay for one decoding.
const DECODED_STRIPES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// A holder that takes longer than this is raced by the rest of its stripe.
const DECODE_AFTER: Duration = Duration::from_secs(2);

type Decoding = Arc<OnceCell<Vec<Bytes>>>;

pub struct Decoder {
    /// The data of the stripes decoded last.
    decoded: Mutex<LruCache<StripeRow, Decoding>>,
    turns: Semaphore,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { decoded: Mutex::new(LruCache::new(DECODED_STRIPES)), turns: Semaphore::new(STRIPES_AT_ONCE) }
    }
}

impl Blocks {
    /// Lets go of the memory, and of what can no longer be vouched for.
    pub fn forget_decoded(&self) {
        self.decoder.decoded.lock().clear();
    }

    /// A block that matches its CID.
    pub async fn get(&self, block: &Located) -> Result<Bytes> {
        let row = block.row;
        if block.is_in_index() {
            let in_index = if block.is_record { blocks::cached } else { spool::get };
            if let Some(bytes) = self.index.read(move |db| in_index(db, row)).await? {
                return Ok(bytes.into());
            }
            // A Drop has taken it since it was looked up.
            return self.retrieve(&self.index.read(move |db| blocks::locate_row(db, row)).await?, true).await;
        }
        let Some(stripe) = block.stripe else { return self.retrieve(block, true).await };
        let (mut direct, mut decoded) = (pin!(self.retrieve(block, false)), pin!(self.decode(stripe, row)));
        match timeout(DECODE_AFTER, &mut direct).await {
            Ok(Ok(bytes)) => Ok(bytes),
            Ok(Err(_)) => decoded.await,
            Err(_) => tokio::select! {
                outcome = &mut direct => if outcome.is_ok() { outcome } else { decoded.await },
                outcome = &mut decoded => if outcome.is_ok() { outcome } else { direct.await },
            },
        }
    }

    async fn decode(&self, stripe: StripeRow, row: BlockRow) -> Result<Bytes> {
        let stripe = self.index.read(move |db| stripes::load(db, stripe)).await?;
        let slot = stripe.as_ref().and_then(|stripe| stripe.blocks.iter().position(|member| member.row == row));
        let (stripe, slot) = stripe.zip(slot).ok_or_else(|| error!(Unavailable, "it is being moved: try again"))?;
        let decoding = self.decoder.decoded.lock().get_or_insert(stripe.row, Decoding::default).clone();
        Ok(decoding.get_or_try_init(|| self.data_of(&stripe)).await?[slot].clone())
    }

    /// A stripe's data blocks, from whichever of its blocks can be had.
    pub(super) async fn data_of(&self, stripe: &Stripe) -> Result<Vec<Bytes>> {
        let is_reachable = |block: &Located| block.copies.iter().any(|copy| self.fleet.link(copy.drop).is_some());
        let holds_some = |drop| stripe.blocks.iter().any(|block| block.copies.iter().any(|copy| copy.drop == drop));
        self.fleet
            .wait_for_returns(holds_some, || {
                stripe.blocks.iter().filter(|block| is_reachable(block)).count() >= stripe.needed
            })
            .await;

        let _turn = self.decoder.turns.acquire().await;
        let mut slots: Vec<usize> =
            (0..stripe.blocks.len()).filter(|&slot| is_reachable(&stripe.blocks[slot])).collect();
        slots.sort_by_cached_key(|&slot| {
            let holders = stripe.blocks[slot].holders().filter_map(|holder| self.fleet.link(holder));
            holders.map(|link| (link.is_lagging(), !link.is_steady())).min().unwrap_or((true, true))
        });
        let (mut untried, mut reads, mut held) = (slots.into_iter(), FuturesUnordered::new(), Vec::new());
        let read =
            |slot: usize| async move { self.retrieve(&stripe.blocks[slot], false).await.map(|bytes| (slot, bytes)) };
        while held.len() < stripe.needed {
            while held.len() + reads.len() < stripe.needed
                && let Some(slot) = untried.next()
            {
                reads.push(read(slot));
            }
            match timeout(DECODE_AFTER / 2, reads.next()).await {
                Ok(Some(outcome)) => held.extend(outcome),
                Ok(None) => break,
                Err(_) => reads.extend(untried.by_ref().take(stripe.needed - held.len()).map(read)),
            }
        }
        let (found, needed) = (held.len(), stripe.needed);
        ensure!(
            found >= needed,
            Unavailable,
            "connected Drops have only {found} of the {needed} blocks that would restore it: try again when more are back"
        );

        let (data, parity) = (stripe.blocks[..needed].to_vec(), stripe.blocks.len() - needed);
        off_thread(move || {
            let restored = erasure::decode(&data.iter().map(|block| block.size).collect::<Vec<_>>(), parity, &held)?;
            ensure!(
                restored.iter().zip(&data).all(|(bytes, block)| Cid::of(bytes) == block.cid),
                Unavailable,
                "its stripe does not decode to it"
            );
            Ok(restored)
        })
        .await
    }
}
