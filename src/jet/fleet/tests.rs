use crate::{
    format::codec::List,
    jet::{index::drops, policy::CopyState, rig::run},
    protocol::drop::Report,
};

#[test]
fn a_drop_may_evict_what_it_asked_to_have_moved_but_not_to_dodge_an_audit() {
    run(async |rig| {
        let drop = rig.connect(1).await;
        let (id, leaving) = (drop.link.id, [(&*drop, CopyState::Leaving)]);
        let (audited, other) = (rig.block(b"audited", &leaving).await, rig.block(b"other", &leaving).await);
        rig.write(move |db| drops::set_owed_audit(db, id, Some((audited.row, 1)))).await;
        for (block, failures) in [(other, 0), (audited, 1)] {
            assert!(
                rig.fleet.take_note(&drop.link, Report::Evicted(List::new(vec![block.cid], "blocks").unwrap())).await
            );
            assert_eq!((rig.metrics.bad_copies.get(), rig.copies_of(block.cid).await), (failures, vec![]));
        }
    });
}
