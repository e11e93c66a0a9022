//! Whatever its members sign, on whatever fork, a roster keeps its promises.

use proptest::{collection::vec, prelude::*, sample::Index as Pick};
use safecloud_wasm::format::{
    Signer,
    pointer::DriveId,
    roster::{Action, Change, Pin, Role, Roster},
};

use crate::{
    examples::rosters::{change, creation, inviting, joining},
    sample::root,
    seeded,
};

const ROLES: [Role; 3] = [Role::Read, Role::Write, Role::Admin];

fn key(number: usize) -> Signer {
    root(number as u8).account()
}

fn replayed(drive: DriveId, changes: &[Change]) -> Roster {
    let mut roster = Roster::new(drive);
    changes.iter().for_each(|change| drop(roster.add(change.clone())));
    roster
}

/// (kind, author, target, role)
type Step = (usize, usize, usize, usize);

/// Takes a step on one side of a fork, if its author may. An invitation is joined by at once.
fn take(roster: &mut Roster, (kind, author, target, role): Step, invitation: &Signer) {
    let (member, role) = (key(target).public_key(), ROLES[role]);
    let action = match kind {
        0 | 1 => inviting(invitation, role),
        2 | 3 => Action::SetRole(member, role, Pin::default()),
        4 | 5 if author != target && roster.state().role(member).is_some() => Action::Remove(member, Pin::default()),
        6 => Action::Leave(Pin::default()),
        _ => Action::Rekey,
    };
    let is_admins = !matches!(action, Action::Leave(_) | Action::Rekey);
    let had = roster.state().role(key(author).public_key());
    let is_taken = roster.add(change(roster.heads(), &key(author), action, Vec::new()).change).is_ok();
    assert!(!is_taken || had.is_some() && (!is_admins || had == Some(Role::Admin)));
    if kind < 2 {
        let action = joining(&roster.heads(), &key(target), invitation);
        drop(roster.add(change(roster.heads(), &key(target), action, Vec::new()).change));
    }
}

fn changes_of(roster: &Roster) -> Vec<Change> {
    roster.links().iter().map(|link| link.change.clone()).collect()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_fork_leaves_an_admin_and_undoes_no_removal_in_silence(
        sides in [0; 2].map(|_| vec((0..8usize, 0..4usize, 0..6usize, 0..3usize), 1..8)),
        order in vec(any::<Pick>(), 32),
    ) {
        let first = creation(&key(0)).change;
        let drive = DriveId::shared(&first.draft.id());
        let mut common = replayed(drive, &[first]);
        for (member, role) in [(1, 2), (2, 2), (3, 1)] {
            take(&mut common, (0, 0, member, role), &key(100 + member));
        }
        let mut changes = changes_of(&common);
        let mut rests = [0, 1].map(|side| {
            let mut roster = replayed(drive, &changes);
            for (index, &step) in sides[side].iter().enumerate() {
                take(&mut roster, step, &key(150 + 50 * side + index));
            }
            changes_of(&roster).split_off(changes.len())
        });
        let is_forked = !rests[0].is_empty() && !rests[1].is_empty() && rests[0][0] != rests[1][0];
        for pick in order {
            let side = if rests[0].is_empty() || !rests[1].is_empty() && pick.index(2) == 1 { 1 } else { 0 };
            changes.extend(rests[side].drain(..rests[side].len().min(1)));
        }
        let merged = replayed(drive, &changes);
        let (state, links) = (merged.state(), merged.links());
        prop_assert!(state.members.values().any(|seat| seat.role == Role::Admin));
        prop_assert!(!is_forked || merged.writable_head().is_none(), "a new epoch follows a fork");
        for (index, link) in links.iter().enumerate() {
            let Action::Remove(member, _) = link.change.draft.action else { continue };
            prop_assert!(!link.is_void || merged.is_contested());
            let is_before = merged.ancestry(&[index]);
            for (other, by_member) in links.iter().enumerate().filter(|(_, other)| other.change.draft.author == member) {
                let is_concurrent = !is_before(other) && !merged.ancestry(&[other])(index);
                prop_assert!(link.is_void || !is_concurrent || by_member.is_void, "a removed member's change counts");
            }
            let came_back = state.members.get(&member).is_some_and(|seat| merged.ancestry(&[seat.since])(index));
            prop_assert!(link.is_void || state.role(member).is_none() || came_back);
        }
    }
}
