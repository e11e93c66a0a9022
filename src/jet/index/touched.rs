//! The blocks whose copies or aims have changed, so that upkeep need look at no others.
//!
//! The list is the writer's alone, and in memory: a start looks at every block anyway.

use super::{BlockRow, Db};
use crate::Result;

pub(super) fn watch(db: &Db) -> Result<()> {
    db.run_all(
        "CREATE TEMP TABLE touched (block INTEGER PRIMARY KEY);
         CREATE TEMP TRIGGER copy_added AFTER INSERT ON copies BEGIN INSERT INTO touched VALUES (new.block) ON CONFLICT DO NOTHING; END;
         CREATE TEMP TRIGGER copy_changed AFTER UPDATE ON copies BEGIN INSERT INTO touched VALUES (new.block) ON CONFLICT DO NOTHING; END;
         CREATE TEMP TRIGGER copy_removed AFTER DELETE ON copies BEGIN INSERT INTO touched VALUES (old.block) ON CONFLICT DO NOTHING; END;
         CREATE TEMP TRIGGER aim_changed AFTER UPDATE OF reach, stripe ON blocks BEGIN
             INSERT INTO touched VALUES (new.id) ON CONFLICT DO NOTHING;
         END;
         CREATE TEMP TRIGGER stripe_left AFTER DELETE ON members BEGIN INSERT INTO touched VALUES (old.block) ON CONFLICT DO NOTHING; END;
         CREATE TEMP TRIGGER stripe_worn AFTER UPDATE OF worn ON stripes BEGIN
             INSERT INTO touched SELECT id FROM blocks WHERE stripe = new.id ON CONFLICT DO NOTHING;
         END;
         CREATE TEMP TRIGGER use_changed AFTER UPDATE OF state ON uploads WHEN new.state != old.state BEGIN
             INSERT INTO touched SELECT block FROM uses WHERE upload = new.id ON CONFLICT DO NOTHING;
         END;",
    )
}

pub fn add(db: &Db, block: BlockRow) -> Result<()> {
    db.run("INSERT OR IGNORE INTO touched VALUES (?)", (block,)).map(drop)
}

/// Takes some off the list. Only the writer can.
pub fn take(db: &Db, limit: usize) -> Result<Vec<BlockRow>> {
    db.column("DELETE FROM touched WHERE block IN (SELECT block FROM touched LIMIT ?) RETURNING block", (limit,))
}
