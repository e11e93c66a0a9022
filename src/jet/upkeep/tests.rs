use std::{sync::Arc, time::Duration};

use super::{Reconciler, Scanner, WorkQueues};
use crate::{
    format::Cid,
    jet::{
        blocks::Key,
        policy::CopyState::{self, Doubtful, Reshared, Sound},
        rig::{MemoryDrop, TestJet, run},
    },
    protocol::drop::Kind,
};

/// The state in which a block that only the Drop knew it had ends up.
async fn adopted(rig: &TestJet, drop: &MemoryDrop, bytes: &'static [u8], kind: Kind) -> CopyState {
    let mut reconciler = Reconciler::new(
        rig.index.clone(),
        rig.fleet.clone(),
        Arc::new(rig.blocks()),
        rig.metrics.clone(),
        rig.identity.clone(),
    );
    reconciler.retry_after = Duration::ZERO;
    rig.block(bytes, &[]).await;
    drop.held.borrow_mut().insert(Cid::of(bytes), (bytes.into(), kind));
    let counted = async {
        loop {
            if let [state] = rig.copies_of(Cid::of(bytes)).await[..] {
                return state;
            }
        }
    };
    tokio::select! {
        state = counted => state,
        () = reconciler.reconcile_forever(&drop.link, &|_| Box::pin(async { Ok(()) })) => unreachable!(),
    }
}

#[test]
fn a_reshared_copy_is_adopted_as_one_that_does_not_count() {
    run(async |rig| {
        assert_eq!(adopted(&rig, &*rig.connect(1).await, b"reshared", Kind::Reshared).await, Reshared);
        assert_eq!(adopted(&rig, &*rig.connect(2).await, b"entrusted", Kind::Data).await, Sound);
    });
}

#[test]
fn a_reconciliation_that_fails_is_tried_again() {
    run(async |rig| {
        let drop = rig.connect(1).await;
        drop.failures.set(2);
        assert_eq!(adopted(&rig, &drop, b"block", Kind::Data).await, Sound);
    });
}

#[test]
fn the_most_endangered_is_repaired_first_and_what_rests_on_doubted_copies_last() {
    run(async |rig| {
        let (a, b, c) = (&*rig.connect(1).await, &*rig.connect(2).await, &*rig.connect(3).await);
        let doubted = rig.block(b"doubted", &[(a, Doubtful)]).await;
        let twice = rig.block(b"twice", &[(a, Sound), (b, Sound)]).await;
        rig.block(b"whole", &[(a, Sound), (b, Sound), (c, Sound)]).await;
        let once = rig.block(b"once", &[(c, Sound)]).await;

        let queues = Arc::<WorkQueues>::default();
        Scanner::new(rig.index.clone(), rig.fleet.clone(), Arc::new(rig.blocks()), rig.metrics.clone(), queues.clone())
            .round(true)
            .await
            .unwrap();
        let waiting: Vec<Key> = queues.repairs.list.lock().keys().collect();
        assert_eq!(waiting, [once, twice, doubted].map(|block| Key::Replicas(block.row)));
    });
}
