//! A member that has its true keys, and signs whatever it is told to.

use safecloud_wasm::{
    Code,
    cloud::drive::core::{Commit, CommitId, Op, State},
    format::{
        Signer,
        codec::{List, Stored},
        domain,
        log::{Cover, Header, Placed, Position, Seen, Signed},
        outline::Refusal,
        pointer::DriveId,
        roster::{
            Action, Change, Draft, NewEpoch, Parcel, Profile, Roster, Sealed, Stamp, Wraps, pin_after, wraps_digest,
        },
    },
    host::{Plaintext, RingCipher, random},
    keys::{EpochSecret, InvitationLink, Keyring, MemberKeys, Root, Secret, Unwrapper},
    protocol::{
        cloud::Request,
        log::{LogRequest, Update},
        roster::{RosterRequest, RosterUpdate, Wanted},
    },
};

use crate::{
    harness::{Jet, root},
    raw::Raw,
};

pub struct Insider {
    pub root: Root,
    pub raw: Raw,
    pub drive: DriveId,
    /// As they were when it connected.
    pub roster: Roster,
    pub parcels: Vec<Parcel>,
    pub line: Vec<Placed>,
    pub keyring: Keyring,
}

fn to_array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().unwrap()
}

/// Every secret that a root and some invitations' links lead to, given all of a roster's wraps.
pub async fn secrets_of(root: &Root, links: &[String], drive: DriveId, parcels: &[Parcel]) -> Keyring {
    let drafts = || parcels.iter().map(|parcel| &parcel.change.draft);
    let own = drafts().filter_map(Draft::profile).map(|profile| MemberKeys::new(root, &profile.salt).unwrapper());
    let keys: Vec<Unwrapper> =
        own.chain(links.iter().map(|link| InvitationLink::find_in(link).unwrap().unwrapper())).collect();
    let single = drafts().filter_map(|draft| match &draft.action {
        Action::Invite(_, wrap) | Action::Join { wrap, .. } => Some(wrap),
        _ => None,
    });
    let keyring = Keyring::new(drive);
    let keep = |secret: EpochSecret| keyring.add(to_array(&secret.commitment()), secret.0);
    for wrap in parcels.iter().flat_map(|parcel| parcel.wraps.iter().flat_map(|wraps| wraps.iter())).chain(single) {
        // It pays no heed to the hint.
        let open = |key: &Unwrapper| key.open(&wrap.encapsulated, domain::WRAP, &[], wrap.sealed.as_flattened());
        keys.iter().filter_map(open).for_each(|bytes| keep(EpochSecret(Secret::new(to_array(&bytes)))));
    }
    for epoch in drafts().rev().filter_map(|draft| draft.epoch.as_ref()) {
        let Ok(secret) = keyring.secret(&epoch.id()).map(EpochSecret) else { continue };
        for sealed in epoch.earlier.iter() {
            let bytes = secret.earlier().open(&RingCipher, &sealed.block).await.unwrap().to_vec();
            keep(EpochSecret(Secret::new(to_array(&bytes))));
        }
    }
    keyring
}

impl Insider {
    pub async fn new(jet: &Jet, drive: DriveId, number: u8) -> Self {
        let (root, raw) = (root(number), Raw::owner(jet, &root(number)).await);
        let (roster, keyring) = (Roster::new(drive), Keyring::new(drive));
        let mut insider = Self { root, raw, drive, roster, parcels: Vec::new(), line: Vec::new(), keyring };
        let changes = insider.ask(&RosterRequest::Read(Wanted::default(), None)).await.unwrap().parcels;
        for Parcel { change, .. } in changes.into_vec() {
            let whole = insider.ask(&RosterRequest::Wraps(change.draft.id())).await.unwrap().parcels;
            insider.parcels.extend(whole.into_vec());
            insider.roster.add(change).unwrap();
        }
        insider.keyring = secrets_of(&insider.root, &[], drive, &insider.parcels).await;
        insider.line = insider.log(&LogRequest::Look(Position::default())).await.unwrap().records.into_vec();
        insider
    }

    pub async fn ask(&self, request: &RosterRequest) -> Result<RosterUpdate, Code> {
        let answer = self.raw.send(Request::Roster(self.drive), request.to_bytes().into()).await;
        Ok(RosterUpdate::from_bytes(&answer.map_err(|error| error.code)?.1).unwrap())
    }

    pub async fn log(&self, request: &LogRequest) -> Result<Update, Code> {
        let answer = self.raw.send(Request::Log(self.drive), request.to_bytes().into()).await;
        Ok(Update::from_bytes(&answer.map_err(|error| error.code)?.1).unwrap())
    }

    pub async fn append(&self, signed: &Signed) -> Result<Option<Refusal>, Code> {
        let request = LogRequest::Append(self.head(), Box::new(signed.clone()), List::default());
        Ok(self.log(&request).await?.refusal)
    }

    pub fn head(&self) -> Position {
        self.line.last().unwrap().position
    }

    /// A change that is well formed and signed. One that starts an epoch wraps it for nobody.
    pub fn change_by(&self, author: &Signer, action: Action) -> Parcel {
        let wraps = matches!(action, Action::Remove(..) | Action::Rekey).then(Wraps::default);
        let epoch = wraps.as_ref().map(|wraps| NewEpoch {
            commitment: random().unwrap(),
            earlier: List::default(),
            wraps: wraps_digest(wraps),
        });
        let draft =
            Draft { parents: self.roster.heads(), author: author.public_key(), action, closes: List::default(), epoch };
        Parcel { change: draft.sign(author), wraps }
    }

    pub fn change(&self, action: Action) -> Parcel {
        self.change_by(&self.root.account(), action)
    }

    /// The same, with its draft edited before it is signed.
    pub fn edited(&self, action: Action, edit: impl FnOnce(&mut Draft)) -> Parcel {
        let Parcel { change: Change { mut draft, .. }, wraps } = self.change(action);
        edit(&mut draft);
        Parcel { change: draft.sign(&self.root.account()), wraps }
    }

    pub async fn offer(&self, parcels: Vec<Parcel>) -> Result<(), Code> {
        self.ask(&RosterRequest::Offer(List::new(parcels, "changes").unwrap())).await.map(drop)
    }

    /// The joining of another root, with the consent of any key.
    pub fn joining(&self, newcomer: &Root, invitation: &Signer) -> Parcel {
        let (account, keys) = (newcomer.account(), MemberKeys::new(newcomer, &[0; 16]));
        let name = Sealed { epoch: self.roster.state().epoch, block: Default::default() };
        let profile =
            Profile { salt: [0; 16], link_key: keys.link_key().public_key(), wrap_key: keys.unwrapper().key, name };
        let wrap = EpochSecret(Secret::new([0; 32])).wrap(&profile.wrap_key).unwrap();
        let consent = invitation.sign(domain::JOINING, &(self.roster.heads(), account.public_key()));
        self.change_by(&account, Action::Join { profile, invitation: invitation.public_key(), consent, wrap })
    }

    /// A record's plaintext, if it has the epoch's secret.
    pub async fn open(&self, record: &Placed) -> Option<Vec<u8>> {
        let keys = self.keyring.drive_keys(&Stamp::of(&record.signed.sealed).unwrap().epoch).ok()?;
        Some(keys.records().open(&RingCipher, &record.signed.sealed[Stamp::LEN..]).await.unwrap().to_vec())
    }

    /// The stamp that an honest client would give a record now.
    pub fn stamp(&self) -> Stamp {
        let start = Stamp::of(&self.line[0].signed.sealed).unwrap().pin;
        let pin = self.line.iter().fold(start, |pin, record| pin_after(&pin, &record.signed.digest(self.drive)));
        let (roster, epoch) = (self.roster.heads()[0], self.roster.state().epoch);
        Stamp { author: self.root.account().public_key(), roster, epoch, pin }
    }

    /// The last record, which is a commit.
    pub async fn last_commit(&self) -> Commit {
        Commit::from_bytes(&self.open(self.line.last().unwrap()).await.unwrap()).unwrap()
    }

    /// A commit with these operations.
    pub async fn commit(&self, stamp: Stamp, ops: Vec<Op>) -> Signed {
        self.commit_as(CommitId { writer: random().unwrap(), number: 1 }, stamp, ops).await
    }

    pub async fn commit_as(&self, id: CommitId, stamp: Stamp, ops: Vec<Op>) -> Signed {
        let mut commit = self.last_commit().await;
        (commit.id, commit.basis) = (id, self.head());
        let header = Header::Commit { is_removal: ops.iter().all(Op::is_removal), basis: commit.basis };
        commit.groups = List::new(vec![List::new(ops, "operations").unwrap()], "groups").unwrap();
        self.record(stamp, header, &commit.to_bytes()).await
    }

    pub async fn checkpoint(&self, base: Position, state: &State) -> Signed {
        let cover = Cover { base, at: self.head(), seen: Seen::between(0, self.head()), ..Cover::default() };
        self.record(self.stamp(), Header::Checkpoint(cover), &state.to_bytes()).await
    }

    async fn record(&self, stamp: Stamp, header: Header, body: &[u8]) -> Signed {
        let key = self.keyring.drive_keys(&stamp.epoch).unwrap().records();
        let sealed = [stamp.to_bytes(), key.seal(&RingCipher, &Plaintext::copy_of(body)).await.unwrap()].concat();
        Signed::new(&self.root.account(), self.drive, header, Vec::new(), sealed.into()).unwrap()
    }

    /// A record in the place after another.
    pub fn placed(signed: Signed, Position { place, era }: Position) -> Placed {
        Placed { position: Position { place: place + 1, era }, parent_era: era, is_offered: false, signed }
    }
}
