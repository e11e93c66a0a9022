//! Who may use a shared drive, as specified in `docs/members-design.md`. A Jet enforces it, and every Cloud verifies it.

mod change;
mod history;
mod stamp;
mod state;

pub use change::{
    Action, Change, ChangeId, Draft, EpochId, Heads, Invitation, MAX_EARLIER, MAX_INVITATIONS, MAX_MEMBERS,
    MAX_NAME_LEN, NewEpoch, Parcel, Pin, Profile, Role, Sealed, Wrap, WrapKey, Wraps, wraps_digest,
};
pub use history::{Link, MAX_CHANGES, MOST_ADDING, Roster, Tenure, heads_digest};
pub use stamp::{Claim, Stamp, Verdict, judge, pin_after, pins};
pub use state::{Offer, Seat, State, destroyed, removed, too_low};
