use std::time::Duration;

use super::Blocks;
use crate::jet::{
    policy::{CopyState, Tier},
    rig::run,
};

#[test]
fn a_drop_that_is_slow_over_a_block_keeps_it_and_is_passed_over_for_the_next() {
    run(async |rig| {
        let (slow, block) = (rig.connect(1).await, rig.block(b"block", &[]).await);
        let deliver = async |slow_put| {
            Blocks { slow_put, ..rig.blocks() }.deliver(vec![(&block, "block".into(), slow.link.id)]).await.unwrap();
            rig.fleet.pool().drop_set(Tier::Anyone).with_room(1)
        };
        slow.delay.set(Duration::from_millis(20));
        assert_eq!([deliver(Duration::MAX).await, deliver(Duration::from_millis(10)).await], [1, 0]);
        assert_eq!(rig.copies_of(block.cid).await, [CopyState::Sound]);
    });
}
