//! Shared drives, against members and Jets that do not play fair.

mod clients;
mod insider;
mod jets;
mod sabotage;
mod secrecy;

use std::rc::Rc;

use futures_util::FutureExt;
use safecloud_wasm::{
    Result,
    cloud::{
        Cloud, Content, GrantOptions, NewTrack, Source,
        drive::{
            Change, Data, PutOptions,
            core::{Entry, Item, Query},
        },
        members::{InviteOptions, SharedDrive},
    },
    format::{PublicKey, pointer::DriveId, roster::Role},
    host::Plaintext,
    keys::InvitationLink,
};

use self::insider::Insider;
use crate::harness::{Jet, data, root};

/// The numbers of their roots.
const ADMIN: u8 = 1;
const WRITER: u8 = 2;
const READER: u8 = 3;
const STRANGER: u8 = 4;

/// The position of `data` in the manifest of a drive's file, after `.drive` and `.meta`.
const DATA: u32 = 2;

fn id_of(number: u8) -> PublicKey {
    root(number).account().public_key()
}

/// Too large to go in a commit.
fn large(seed: u8) -> Vec<u8> {
    data(seed, (80 << 10) / crate::harness::CHUNK + 1)
}

/// A drive with three members, and the entries `large` and `small`.
struct Team {
    jet: Jet,
    id: DriveId,
    admin: SharedDrive,
    /// Those that the writer and the reader came in by.
    links: Vec<String>,
    _cloud: Rc<Cloud>,
}

impl Team {
    async fn new() -> Self {
        Self::on(Jet::start(&[])).await
    }

    async fn on(jet: Jet) -> Self {
        let cloud = jet.cloud(Some(root(ADMIN))).await;
        let admin = cloud.create_drive("Team", "admin").await.unwrap();
        let mut team = Self { id: admin.drive.id(), jet, admin, links: Vec::new(), _cloud: cloud };
        for (number, role) in [(WRITER, Role::Write), (READER, Role::Read)] {
            let link = team.invite(role, 1).await;
            team.join(number, &link, "member").await.unwrap();
            team.links.push(link);
        }
        put(&team.admin, "large", &large(1)).await.unwrap();
        put(&team.admin, "small", b"true").await.unwrap();
        team
    }

    async fn invite(&self, role: Role, uses: u64) -> String {
        let viewer = "http://127.0.0.1/".to_owned();
        self.admin.invite(InviteOptions { role, expires: None, lasts: None, uses, viewer }).await.unwrap()
    }

    async fn join(&self, number: u8, link: &str, name: &str) -> Result<()> {
        self.jet.cloud(Some(root(number))).await.join(&InvitationLink::find_in(link)?, name).await.map(drop)
    }

    /// A device that has seen nothing yet.
    async fn device(&self, number: u8) -> (Rc<Cloud>, SharedDrive) {
        let cloud = self.jet.cloud(Some(root(number))).await;
        let drive = cloud.open_drive(self.id).await.unwrap();
        (cloud, drive)
    }

    async fn insider(&self, number: u8) -> Insider {
        Insider::new(&self.jet, self.id, number).await
    }
}

async fn put(shared: &SharedDrive, path: &str, bytes: &[u8]) -> Result<Rc<Entry>> {
    let source = Source::Rereadable(Rc::new(Plaintext::copy_of(bytes)));
    let data = Data::New(Content::Tracks(vec![NewTrack { name: "data".to_owned(), source, media: None }]));
    let change = Change::Put { path: path.to_owned(), data, options: PutOptions::default() };
    Ok(shared.drive.batch(vec![change], &|_, _| {}).await?.remove(0).unwrap())
}

async fn share(shared: &SharedDrive, path: &str) -> String {
    let as_it_is = |link| async { Ok(link) }.boxed_local();
    shared.drive.share(path, GrantOptions::default(), "http://127.0.0.1/", &as_it_is).await.unwrap()
}

async fn paths_of(shared: &SharedDrive) -> Vec<String> {
    let (listing, _) = shared.drive.list(&Query { limit: 100, ..Query::default() }, true).await.unwrap();
    let path = |item| if let Item::Entry(entry) = item { entry.path.text().to_owned() } else { unreachable!() };
    listing.items.into_iter().map(path).collect()
}

async fn roles_of(shared: &SharedDrive) -> Result<Vec<(PublicKey, Role)>> {
    Ok(shared.members().await?.iter().map(|member| (member.id, member.role)).collect())
}

fn first_roles() -> Vec<(PublicKey, Role)> {
    vec![(id_of(ADMIN), Role::Admin), (id_of(WRITER), Role::Write), (id_of(READER), Role::Read)]
}
