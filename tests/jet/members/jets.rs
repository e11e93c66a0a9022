//! A Cloud believes nothing of a Jet that the right member has not signed.

use std::cell::RefCell;

use async_trait::async_trait;
use bytes::Bytes;
use safecloud_wasm::{
    Code, JetAddress,
    cloud::ConnectOptions,
    format::{
        codec::{List, Stored},
        log::{Placed, Signed},
        roster::{Action, Parcel, Pin, Stamp},
    },
    host::{Dialer, Socket},
    native::{self, WebSocketDialer},
    protocol::{
        cloud::Request,
        log::Update,
        roster::{RosterRequest, RosterUpdate},
    },
};

use super::{
    clients::{admins_actions, removal_of},
    *,
};
use crate::{harness::run, raw::Raw};

/// Gives what to pass on in place of a frame of the Jet's.
type Lie = Rc<dyn Fn(&[u8]) -> Option<Vec<u8>>>;

struct Lying<T>(T, Lie);

impl Dialer for Lying<WebSocketDialer> {
    fn dial(&self) -> Result<Box<dyn Socket>> {
        Ok(Box::new(Lying(self.0.dial()?, self.1.clone())))
    }

    fn address(&self) -> &JetAddress {
        self.0.address()
    }
}

#[async_trait(?Send)]
impl Socket for Lying<Box<dyn Socket>> {
    fn send(&self, frame: Vec<u8>) {
        self.0.send(frame);
    }

    fn backlog(&self) -> usize {
        self.0.backlog()
    }

    async fn receive(&self) -> Result<Bytes> {
        let frame = self.0.receive().await?;
        Ok(self.1(&frame).map_or(frame, Bytes::from))
    }
}

/// Opens the drive on a new device, whose Jet edits every answer of one type.
async fn open_with<T: Stored>(
    team: &Team,
    number: u8,
    edit: impl Fn(&mut T) + 'static,
) -> Result<(Rc<Cloud>, SharedDrive)> {
    let lie = move |frame: &[u8]| {
        let start = frame.windows(3).position(|magic| magic == T::MAGIC)?;
        let mut answer = T::from_bytes(&frame[start..]).ok()?;
        edit(&mut answer);
        Some([&frame[..start], &answer.to_bytes()].concat())
    };
    let dialer = WebSocketDialer(JetAddress::parse(&format!("http://{}", team.jet.authority))?);
    let options = ConnectOptions { root: Some(root(number)), ..ConnectOptions::default() };
    let cloud = Rc::new(Cloud::connect(native::host(Lying(dialer, Rc::new(lie))), options).await?);
    Ok((cloud.clone(), cloud.open_drive(team.id).await?))
}

fn adding(parcel: Parcel) -> impl Fn(&mut RosterUpdate) {
    move |update| {
        update.parcels = List::new([&update.parcels[..], std::slice::from_ref(&parcel)].concat(), "changes").unwrap();
        update.heads = List::new(vec![parcel.change.draft.id()], "heads").unwrap();
    }
}

/// Puts a record at the end of the line.
fn ending_with(signed: Signed) -> impl Fn(&mut Update) {
    let placed: RefCell<Option<Placed>> = RefCell::default();
    move |update| {
        let mut placed = placed.borrow_mut();
        let placed = placed.get_or_insert_with(|| Insider::placed(signed.clone(), update.head));
        update.records = List::new([&update.records[..], std::slice::from_ref(placed)].concat(), "records").unwrap();
        update.head = placed.position;
    }
}

#[test]
fn a_jet_adds_no_member_and_raises_no_role_even_with_a_members_help() {
    run(async {
        let team = Team::new().await;
        let (admin, mut lies) = (team.insider(ADMIN).await, Vec::new());
        for number in [WRITER, READER, STRANGER] {
            let actions = admins_actions(number).into_iter();
            lies.extend(actions.map(|action| admin.change_by(&root(number).account(), action)));
        }
        let mut in_admins_name = lies[1].clone();
        in_admins_name.change.draft.author = id_of(ADMIN);
        let spent = InvitationLink::find_in(&team.links[0]).unwrap().signer();
        lies.extend([in_admins_name, admin.joining(&root(STRANGER), &spent)]);
        lies.push(admin.joining(&root(STRANGER), &root(STRANGER).account()));
        for lie in lies {
            let opened = open_with(&team, WRITER, adding(lie.clone())).await;
            assert_eq!(opened.err().map(|error| error.code), Some(Code::Corrupt), "{lie:?}");
        }

        let honest = admin.change(admins_actions(WRITER).remove(1));
        let (_cloud, shared) = open_with(&team, WRITER, adding(honest)).await.unwrap();
        assert_eq!(shared.role(), Some(Role::Admin));
    });
}

#[test]
fn a_jet_cannot_pass_off_another_roster_as_the_drives() {
    run(async {
        let team = Team::new().await;
        let other = team.jet.cloud(Some(root(WRITER))).await.create_drive("Team", "").await.unwrap().drive.id();
        let raw = Raw::owner(&team.jet, &root(WRITER)).await;
        let read = RosterRequest::Read(Default::default(), None).to_bytes();
        let (_, answer) = raw.send(Request::Roster(other), read.into()).await.unwrap();
        let swap = move |update: &mut RosterUpdate| *update = RosterUpdate::from_bytes(&answer).unwrap();
        assert_eq!(open_with(&team, WRITER, swap).await.err().map(|error| error.code), Some(Code::Corrupt));
    });
}

#[test]
fn a_record_counts_only_if_a_writer_signed_it_while_it_was_one() {
    run(async {
        let team = Team::new().await;
        let (writer, reader) = (team.insider(WRITER).await, team.insider(READER).await);
        let seen_after = async |signed: &Signed| {
            let (_cloud, shared) = open_with(&team, ADMIN, ending_with(signed.clone())).await?;
            Ok::<_, safecloud_wasm::Error>(paths_of(&shared).await)
        };
        let by_writer = writer.commit(writer.stamp(), removal_of("small")).await;
        assert_eq!(seen_after(&by_writer).await.unwrap(), ["large"]);

        let by_reader = reader.commit(reader.stamp(), removal_of("small")).await;
        assert_eq!(seen_after(&by_reader).await.unwrap(), ["large", "small"]);
        let in_writers_name = reader.commit(writer.stamp(), removal_of("small")).await;
        let (_cloud, shared) = open_with(&team, ADMIN, ending_with(in_writers_name)).await.unwrap();
        assert_eq!(shared.drive.look().await.unwrap_err().code, Code::Corrupt);

        // The same record again, which names the roster from before the removal.
        team.admin.remove(id_of(WRITER)).await.unwrap();
        assert_eq!(seen_after(&by_writer).await.unwrap(), ["large", "small"]);
    });
}

#[test]
fn a_jet_cannot_put_a_removed_writers_new_record_in_place_of_one_that_the_removal_covers() {
    run(async {
        let team = Team::new().await;
        let writer = team.insider(WRITER).await;
        let planted = writer.commit(writer.stamp(), removal_of("small")).await;
        put(&team.device(WRITER).await.1, "honest", b"honest").await.unwrap();
        team.admin.remove(id_of(WRITER)).await.unwrap();
        let swap = move |update: &mut Update| {
            let mut records = std::mem::take(&mut update.records).into_vec();
            records.last_mut().into_iter().for_each(|last| last.signed = planted.clone());
            update.records = List::new(records, "records").unwrap();
        };
        let (_cloud, shared) = open_with(&team, READER, swap).await.unwrap();
        assert!(shared.drive.stat("small").await.is_ok());
        assert!(!shared.drive.is_whole());
    });
}

#[test]
fn a_readers_record_is_not_taken_even_by_a_writer_that_stops_waiting() {
    run(async {
        let team = Team::new().await;
        let reader = team.insider(READER).await;
        let planted = reader.commit(Stamp { roster: [7; 32], ..reader.stamp() }, removal_of("small")).await;
        put(&team.admin, "last", b"last").await.unwrap();
        let place = team.insider(ADMIN).await.head();
        let swap = move |update: &mut Update| {
            let mut records = std::mem::take(&mut update.records).into_vec();
            records.iter_mut().filter(|at| at.position == place).for_each(|at| at.signed = planted.clone());
            update.records = List::new(records, "records").unwrap();
        };
        let (_cloud, shared) = open_with(&team, WRITER, swap).await.unwrap();
        assert_eq!(put(&shared, "next", b"next").await.err().map(|error| error.code), Some(Code::Unavailable));
        shared.drive.accept_loss().await.unwrap();
        assert!(team.device(ADMIN).await.1.drive.stat("small").await.is_ok());
    });
}

#[test]
fn a_spent_link_puts_nobody_in_the_place_of_who_joined_by_it() {
    run(async {
        let team = Team::new().await;
        let link = team.invite(Role::Read, 1).await;
        let (before, signer) = (team.insider(ADMIN).await, InvitationLink::find_in(&link).unwrap().signer());
        team.join(5, &link, "honest").await.unwrap();
        let honest = team.insider(ADMIN).await.roster.heads()[0];
        let mut rivals = std::iter::repeat_with(|| before.joining(&root(STRANGER), &signer));
        let rival = rivals.find(|rival| rival.change.draft.id() < honest).unwrap();
        let (_cloud, shared) = open_with(&team, ADMIN, adding(rival)).await.unwrap();
        assert_eq!(roles_of(&shared).await.unwrap(), [first_roles(), vec![(id_of(5), Role::Read)]].concat());
        assert!(shared.is_contested());
    });
}

#[test]
fn a_leaving_that_closes_no_invitation_ends_them_all() {
    run(async {
        let team = Team::new().await;
        team.invite(Role::Read, 5).await;
        let reader = team.insider(READER).await;
        let leaving = reader.change(Action::Leave(Pin::default()));
        assert_eq!(reader.offer(vec![leaving.clone()]).await, Err(Code::Denied));
        let (_cloud, shared) = open_with(&team, ADMIN, adding(leaving)).await.unwrap();
        assert!(shared.invitations().await.unwrap().is_empty());
    });
}
