//! Accounts, and the bytes that count against their quotas.

use super::{AccountRow, Db};
use crate::{Result, error::ensure, format::PublicKey};

/// What each block, upload, link and record is charged beyond its bytes, which bounds their number.
pub const ROW_COST: u64 = 256;

/// Makes the account if it is new, and sets the terms that it uploads under.
pub fn enrol(db: &Db, key: PublicKey, quota: u64, user: Option<&str>) -> Result<AccountRow> {
    let quota = quota.min(i64::MAX as u64);
    db.run(
        "INSERT INTO accounts (key, quota, user) VALUES (?1, ?2, ?3)
         ON CONFLICT (key) DO UPDATE SET quota = ?2, user = coalesce(user, ?3)",
        (key, quota, user),
    )?;
    // Were it free to move, two users could empty each other's quota without end.
    let enrolled_for: Option<String> = db.value("SELECT user FROM accounts WHERE key = ?", (key,))?;
    ensure!(
        user.is_none() || enrolled_for.as_deref() == user,
        Denied,
        "this root uploads as another user: use that user's pass, or a new root"
    );
    db.value("SELECT id FROM accounts WHERE key = ?", (key,))
}

/// Counts bytes against an account, unless that takes it more than `slack` past its quota.
pub fn charge(db: &Db, account: AccountRow, bytes: u64, slack: u64) -> Result<()> {
    let quota: u64 = db.value("SELECT quota FROM accounts WHERE id = ?", (account,))?;
    let used: u64 = db.value(
        "SELECT coalesce((SELECT sum(used) FROM accounts WHERE user = this.user), used) FROM accounts this WHERE id = ?",
        (account,),
    )?;
    ensure!(
        used + bytes <= quota.saturating_add(slack),
        Quota,
        "the account's quota of {quota} bytes on this Jet is used up: delete files, or ask the Jet's operator for more"
    );
    db.run("UPDATE accounts SET used = used + ? WHERE id = ?", (bytes, account)).map(drop)
}

pub fn refund(db: &Db, account: AccountRow, bytes: u64) -> Result<()> {
    db.run("UPDATE accounts SET used = max(0, used - ?) WHERE id = ?", (bytes, account)).map(drop)
}
