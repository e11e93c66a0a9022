//! No member keeps the others from using the drive, or an admin from removing it.

use safecloud_wasm::{
    Code,
    cloud::drive::core::{Child, CommitId, Content as Held, Key, Page, PageRef, State},
    format::{
        codec::{List, Stored, encode},
        log::Position,
        roster::{Action, Parcel, Wraps, wraps_digest},
    },
    keys::{EpochSecret, Secret},
    protocol::{cloud::Request, log::LogRequest, roster::RosterRequest},
};

use super::{clients::removal_of, *};
use crate::{
    harness::{run, until},
    raw::Raw,
};

#[test]
fn a_writer_cannot_take_anothers_next_commit_id() {
    run(async {
        let team = Team::new().await;
        let writer = team.insider(WRITER).await;
        let last = writer.last_commit().await.id;
        for id in [last, last.by(id_of(ADMIN))] {
            let (id, ops) = (CommitId { number: id.number + 1, ..id }, removal_of("none"));
            assert_eq!(writer.append(&writer.commit_as(id, writer.stamp(), ops).await).await, Ok(None));
        }
        put(&team.admin, "next", b"next").await.unwrap();
        assert_eq!(paths_of(&team.device(READER).await.1).await, ["large", "next", "small"]);
    });
}

#[test]
fn a_checkpoint_with_a_false_ledger_does_not_end_all_writing() {
    run(async {
        let team = Team::new().await;
        let (writer, mut state) = (team.insider(WRITER).await, State::default());
        // All zeros, but for the place of the last receipt that was dropped.
        let ledger = ([0u8; 2], Position::default(), [0u8; 5], u64::MAX, 0u8);
        state.ledger = postcard::from_bytes(&encode(&ledger)).unwrap();
        assert_eq!(writer.append(&writer.checkpoint(Position::default(), &state).await).await, Ok(None));
        put(&team.device(ADMIN).await.1, "new", b"new").await.unwrap();
    });
}

#[test]
fn a_page_that_claims_a_later_format_keeps_nobody_from_removing_its_writer() {
    run(async {
        let team = Team::new().await;
        let (_cloud, own) = team.device(WRITER).await;
        put(&own, "a", &[&b"SLP\x7f"[..], &[0; 60_000]].concat()).await.unwrap();
        own.drive.accept_loss().await.unwrap();
        let Held::Packed(blob, 0) = own.drive.stat("a").await.unwrap().content else { panic!("it is not packed") };
        put(&own, "b", b"b").await.unwrap();
        let writer = team.insider(WRITER).await;
        let base = writer.line.iter().find(|record| record.signed.cover().is_some()).unwrap();
        let mut state = State::from_bytes(&writer.open(base).await.unwrap()).unwrap();
        state.top =
            Page::Branch(vec![Child { first: Key::of_path(""), page: PageRef::Blob(blob), rows: 1, touched: 0 }]);
        assert_eq!(writer.append(&writer.checkpoint(base.position, &state).await).await, Ok(None));
        assert_eq!(writer.append(&writer.commit(writer.stamp(), removal_of("b")).await).await, Ok(None));

        let (_cloud, admin) = team.device(ADMIN).await;
        admin.remove(id_of(WRITER)).await.unwrap();
        admin.drive.accept_loss().await.unwrap();
        put(&admin, "new", b"new").await.unwrap();
    });
}

/// Has the writer start an epoch that leads back to no other, and is wrapped for these members alone.
async fn start_partial_epoch(team: &Team, members: &[u8]) {
    team.join(5, &team.invite(Role::Read, 1).await, "").await.unwrap();
    let (writer, secret) = (team.insider(WRITER).await, EpochSecret(Secret::generate().unwrap()));
    let wrap = |&number| secret.wrap(&writer.roster.profile(id_of(number)).unwrap().wrap_key).unwrap();
    let wraps: Wraps = List::new(members.iter().map(wrap).collect(), "wraps").unwrap();
    let Parcel { change, .. } = writer.edited(Action::Rekey, |draft| {
        let epoch = draft.epoch.as_mut().unwrap();
        (epoch.commitment, epoch.wraps) = (secret.commitment(), wraps_digest(&wraps));
    });
    let append = RosterRequest::Append(Box::new(Parcel { change, wraps: Some(wraps) }));
    assert!(!writer.ask(&append).await.unwrap().is_overtaken);
}

#[test]
fn an_admin_supersedes_an_epoch_that_leaves_it_or_others_out() {
    run(async {
        for (members, invites) in [(&[WRITER][..], false), (&[ADMIN], false), (&[ADMIN], true)] {
            let team = Team::new().await;
            start_partial_epoch(&team, members).await;
            put(&team.admin, "later", b"later").await.unwrap();
            if invites {
                team.join(STRANGER, &team.invite(Role::Read, 1).await, "").await.unwrap();
            } else if members == [ADMIN] {
                let (_cloud, left_out) = team.device(WRITER).await;
                assert!(left_out.drive.accept_loss().await.is_err());
                team.admin.set_role(id_of(READER), Role::Read).await.unwrap();
            }
            let (_cloud, reader) = team.device(if invites { STRANGER } else { READER }).await;
            assert_eq!(paths_of(&reader).await, ["large", "later", "small"]);
        }
    });
}

#[test]
fn a_member_that_shows_an_admins_link_key_hides_none_of_its_links() {
    run(async {
        let team = Team::new().await;
        share(&team.admin, "large").await;
        let invitation = InvitationLink::find_in(&team.invite(Role::Read, 1).await).unwrap().signer();
        let (first, seen) = (root((10..255).find(|&it| id_of(it) < id_of(ADMIN)).unwrap()), team.insider(READER).await);
        let mut draft = seen.joining(&first, &invitation).change.draft;
        let Action::Join { profile, .. } = &mut draft.action else { unreachable!() };
        profile.link_key = seen.roster.profile(id_of(ADMIN)).unwrap().link_key;
        let join = RosterRequest::Append(Box::new(Parcel { change: draft.sign(&first.account()), wraps: None }));
        Raw::owner(&team.jet, &first).await.send(Request::Roster(team.id), join.to_bytes().into()).await.unwrap();
        assert_eq!(team.admin.drive.shares().await.unwrap().len(), 1);
    });
}

/// So many epochs in a row, each with a great deal to store.
fn long_chain(by: &Insider, count: usize) -> Vec<Parcel> {
    let mut parents = by.roster.heads();
    let next = |_| {
        let parcel = by.edited(Action::Rekey, |draft| {
            (draft.parents, draft.closes) = (parents.clone(), List::new(vec![id_of(STRANGER); 2000], "keys").unwrap());
        });
        parents = List::new(vec![parcel.change.draft.id()], "heads").unwrap();
        parcel
    };
    (0..count).map(next).collect()
}

#[test]
fn what_is_offered_as_lost_is_held_to_roles_and_to_the_quota() {
    run(async {
        let team = Team::on(Jet::start(&["--account-quota", "500kB"])).await;
        let key = InvitationLink::find_in(&team.invite(Role::Read, 5).await).unwrap().signer().public_key();
        let (writer, admin) = (team.insider(WRITER).await, team.insider(ADMIN).await);
        let withdrawing = writer.edited(Action::Rekey, |draft| draft.closes = List::new(vec![key], "keys").unwrap());
        for parcel in [withdrawing, writer.change(Action::Rekey)] {
            assert_eq!(writer.offer(vec![parcel]).await, Err(Code::Denied));
        }
        assert_eq!(admin.offer(long_chain(&admin, 30)).await, Err(Code::Quota));
        assert_eq!(admin.offer(long_chain(&admin, 2)).await, Ok(()));
    });
}

#[cfg(feature = "federation")]
#[test]
fn forks_that_an_admin_plants_on_two_jets_do_not_keep_its_removal_from_either() {
    run(async {
        let home = Jet::start(&["--jet-copies", "2"]);
        let peer = Jet::start(&["--jet-copies", "2", "--peer", &home.peer_address()]);
        until(|| home.peers() > 0 && peer.peers() > 0).await;
        let team = Team::on(home).await;
        team.admin.set_role(id_of(WRITER), Role::Admin).await.unwrap();
        let both = [team.insider(WRITER).await, Insider::new(&peer, team.id, WRITER).await];
        for (count, outcome) in [(16, Err(Code::Quota)), (1, Ok(()))] {
            let plant = async |by: &Insider| by.offer((0..count).map(|_| by.change(Action::Rekey)).collect()).await;
            assert_eq!(futures_util::future::join_all(both.iter().map(plant)).await, [outcome; 2]);
        }
        team.admin.remove(id_of(WRITER)).await.unwrap();
        for insider in both {
            assert_eq!(insider.log(&LogRequest::Look(Position::default())).await, Err(Code::Revoked));
        }
    });
}
