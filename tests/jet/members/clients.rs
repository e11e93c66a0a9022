//! An honest Jet gives a member no more than its role does.

use safecloud_wasm::{
    Code,
    cloud::drive::core::{Condition, Content, Op, Path},
    format::{
        Cid,
        chain::Chain,
        codec::{List, Stored},
        outline::Refusal,
        record::{Deletion, Listing, Revocation, Upload, UploadId},
        roster::{Action, Invitation, Pin, Role, Stamp},
        scope::Scopes,
    },
    keys::{EpochSecret, Grant, InvitationLink, Issuer, Keyring, MemberKeys, Secret},
    protocol::{cloud::Request, log::LogRequest, roster::RosterRequest},
};

use super::*;
use crate::{
    harness::{fetch, named, run},
    raw::Raw,
};

pub fn removal_of(path: &str) -> Vec<Op> {
    vec![Op::Remove { path: Path::new(path).unwrap(), condition: Condition::Any }]
}

/// All that only an admin may do.
pub fn admins_actions(member: u8) -> Vec<Action> {
    let wrap_key = MemberKeys::new(&root(STRANGER), &[0; 16]).unwrapper().key;
    let invitation = Invitation {
        key: id_of(STRANGER),
        wrap_key,
        role: Role::Admin,
        expires: None,
        uses: 1,
        link: Default::default(),
    };
    vec![
        Action::Invite(invitation, EpochSecret(Secret::new([0; 32])).wrap(&wrap_key).unwrap()),
        Action::SetRole(id_of(member), Role::Admin, Pin::default()),
        Action::SetRole(id_of(ADMIN), Role::Read, Pin::default()),
        Action::Remove(id_of(ADMIN), Pin::default()),
        Action::Uninvite,
        Action::Destroy,
    ]
}

#[test]
fn only_an_admin_changes_the_members() {
    run(async {
        let team = Team::new().await;
        for number in [WRITER, READER] {
            let insider = team.insider(number).await;
            let mut parcels: Vec<_> = admins_actions(number).into_iter().map(|action| insider.change(action)).collect();
            let mut in_admins_name = parcels[1].clone();
            in_admins_name.change.draft.author = id_of(ADMIN);
            parcels.extend([in_admins_name, insider.joining(&root(STRANGER), &insider.root.account())]);
            for parcel in parcels {
                let offer = RosterRequest::Offer(List::new(vec![parcel.clone()], "changes").unwrap());
                for request in [RosterRequest::Append(Box::new(parcel)), offer] {
                    let refusal = insider.ask(&request).await.unwrap_err();
                    assert!(matches!(refusal, Code::Denied | Code::Invalid | Code::NotFound), "{request:?}");
                }
            }
            let rekey = RosterRequest::Append(Box::new(insider.change(Action::Rekey)));
            assert_eq!(insider.ask(&rekey).await, Err(Code::Denied), "no epoch is called for");
        }
        assert_eq!(roles_of(&team.device(READER).await.1).await.unwrap(), first_roles());
    });
}

#[test]
fn a_spent_or_withdrawn_invitation_lets_nobody_in_even_under_an_old_roster() {
    run(async {
        let team = Team::new().await;
        let link = team.invite(Role::Admin, 5).await;
        let (before, stranger) = (team.insider(WRITER).await, Raw::owner(&team.jet, &root(STRANGER)).await);
        team.admin.uninvite(&link).await.unwrap();
        for insider in [before, team.insider(WRITER).await] {
            for link in [&link, &team.links[0]] {
                let joining = insider.joining(&root(STRANGER), &InvitationLink::find_in(link).unwrap().signer());
                let offer = RosterRequest::Offer(List::new(vec![joining.clone()], "changes").unwrap());
                for request in [&RosterRequest::Append(Box::new(joining)), &offer] {
                    assert!(stranger.send(Request::Roster(team.id), request.to_bytes().into()).await.is_err());
                }
                assert!(insider.ask(&offer).await.is_err());
            }
        }
        assert_eq!(roles_of(&team.admin).await.unwrap(), first_roles());
    });
}

#[test]
fn a_reader_adds_no_record_where_a_writer_does() {
    run(async {
        let team = Team::new().await;
        let (reader, writer) = (team.insider(READER).await, team.insider(WRITER).await);
        let own = reader.commit(reader.stamp(), removal_of("small")).await;
        let forged = reader.commit(writer.stamp(), removal_of("small")).await;
        for signed in [&own, &forged] {
            let records = List::new(vec![Insider::placed(signed.clone(), reader.head())], "records").unwrap();
            assert!(matches!(reader.append(signed).await, Err(Code::Denied | Code::Invalid)));
            assert!(reader.log(&LogRequest::Offer(records.clone())).await.is_err());
            // Nor does a writer's connection make it count.
            assert_ne!(writer.append(signed).await, Ok(None));
            assert!(writer.log(&LogRequest::Offer(records)).await.is_err());
        }
        assert_eq!(paths_of(&team.admin).await, ["large", "small"]);
        assert_eq!(writer.append(&writer.commit(writer.stamp(), removal_of("small")).await).await, Ok(None));
        assert_eq!(paths_of(&team.admin).await, ["large"]);
    });
}

#[test]
fn a_record_under_an_ended_epoch_gets_no_place() {
    run(async {
        let team = Team::new().await;
        let before = team.insider(WRITER).await.stamp();
        team.admin.remove(id_of(READER)).await.unwrap();
        let writer = team.insider(WRITER).await;
        for stamp in [before, Stamp { epoch: before.epoch, ..writer.stamp() }] {
            assert_eq!(
                writer.append(&writer.commit(stamp, removal_of("small")).await).await,
                Ok(Some(Refusal::Roster))
            );
        }
    });
}

#[test]
fn no_key_that_a_reader_has_uploads_deletes_grants_or_revokes() {
    run(async {
        let team = Team::new().await;
        let (reader, guest) = (team.insider(READER).await, team.jet.cloud(None).await);
        let link = share(&team.admin, "large").await;
        let honest = Grant::parse(&guest.grant_of(&named(&link)).await.unwrap()).unwrap();
        let (head, account) = (honest.head(), reader.root.account());
        let manifest = head.verify().unwrap();
        let keys = || reader.keyring.file_keys(manifest.salt).unwrap();
        assert_eq!(keys().access_signer().public_key(), manifest.access_key);

        let link_key = MemberKeys::new(&reader.root, &reader.roster.profile(id_of(READER)).unwrap().salt).link_key();
        let keyring = Rc::new(Keyring::new(team.id));
        keyring.set_current(None, Some(Rc::new(link_key)));
        for issuer in [Issuer::Owner(keys()), Issuer::Member(keys(), keyring)] {
            let grant = Grant::issue(&issuer, head, Scopes::whole(&manifest).unwrap(), None, false).unwrap();
            let holder = Raw::guest(&team.jet).await;
            assert!(matches!(holder.present(&grant).await, Err(Code::Denied | Code::Revoked)));
            assert!(holder.read_as(&grant, 0).await.is_err());
        }

        let (file, upload) = (head.id(), UploadId([5; 16]));
        let block = bytes::Bytes::from_static(b"a reader's block");
        let put = Request::Put { upload, cid: Cid::of(&block), page: false }.for_drive(Some(team.id));
        assert_eq!(reader.raw.send(put, block).await.unwrap_err().code, Code::Denied);
        let entry = team.admin.drive.stat("large").await.unwrap();
        for stored in entry.exports.iter().map(|export| export.file).chain(entry.file()) {
            let listing =
                Listing { account: team.id.account(), file: stored.file, upload: stored.upload, signer: id_of(READER) };
            let deletion = Deletion::sign(&account, listing);
            assert!(reader.raw.ask(Request::Delete(deletion.clone())).await.is_err());
            let release = LogRequest::Release(List::new(vec![deletion], "files").unwrap());
            assert_eq!(reader.log(&release).await, Err(Code::Denied));
        }
        let claim = Upload::sign_for(team.id.account(), &account, keys().access_signer(), file, upload);
        let (keys, id) = (keys(), honest.authority().id());
        for (revoker, chain) in [(&account, Chain::default()), (keys.access_signer(), honest.chain().clone())] {
            let revocation = Revocation::sign(revoker, file, id, chain);
            for request in
                [Request::Revoke(revocation.clone()), Request::RevokeForDrive(revocation, Box::new(claim.clone()))]
            {
                assert!(reader.raw.send(request, head.manifest.clone()).await.is_err());
            }
        }
        assert_eq!(fetch(&guest, &link).await.unwrap(), large(1));
    });
}

#[test]
fn a_removed_members_open_connection_gets_nothing_more() {
    run(async {
        let team = Team::new().await;
        let (writer, file) =
            (team.insider(WRITER).await, team.admin.drive.stat("large").await.unwrap().file().unwrap());
        assert!(writer.raw.read(file.file, None, DATA, 0).await.is_ok());
        team.admin.remove(id_of(WRITER)).await.unwrap();
        assert_eq!(writer.raw.read(file.file, None, DATA, 0).await, Err(Some(Code::Revoked)));
        assert_eq!(writer.log(&LogRequest::Look(writer.head())).await, Err(Code::Revoked));
        assert_eq!(writer.ask(&RosterRequest::Read(Default::default(), None)).await, Err(Code::Revoked));
        assert_eq!(writer.append(&writer.commit(writer.stamp(), removal_of("small")).await).await, Err(Code::Revoked));
    });
}

#[test]
fn a_writer_cannot_give_its_own_content_another_author() {
    run(async {
        let team = Team::new().await;
        let (writer, small) = (team.insider(WRITER).await, team.admin.drive.stat("small").await.unwrap());
        let edited = |path: &str, edit: &dyn Fn(&mut Entry)| {
            let mut entry = Entry { path: Path::new(path).unwrap(), ..(*small).clone() };
            edit(&mut entry);
            Op::Put { entry: Box::new(entry), condition: Condition::Any, reuses: None }
        };
        let ops = vec![
            edited("content", &|entry| entry.content = Content::Inline(b"fake"[..].into())),
            edited("metadata", &|entry| entry.metadata = r#"{"approved":true}"#.to_owned()),
        ];
        assert_eq!(writer.append(&writer.commit(writer.stamp(), ops).await).await, Ok(None));
        let (_cloud, SharedDrive { drive, .. }) = &team.device(READER).await;
        assert_eq!(drive.author(&drive.stat("small").await.unwrap()), Some(id_of(ADMIN)));
        assert_eq!(drive.author(&drive.stat("metadata").await.unwrap()), None);
        assert_eq!(drive.content(&drive.stat("content").await.unwrap()).await.unwrap_err().code, Code::Corrupt);
    });
}
