//! The examples for a shared drive's roster. What decodes is also verified, and added to a roster.

use safecloud_wasm::{
    format::{
        Signer,
        codec::{List, Stored},
        domain,
        notice::{Notice, NoticeBody},
        pointer::DriveId,
        record::{Deletion, Listing},
        roster::{
            Action, Change, Draft, Heads, Invitation, NewEpoch, Parcel, Pin, Profile, Role, Roster, Sealed, Stamp,
            Wrap, Wraps, wraps_digest,
        },
        text,
    },
    keys::{InvitationLink, LockedRoot},
    protocol::{
        cloud::Request,
        roster::{Memberships, RosterRequest, RosterUpdate, Wanted},
    },
};

use super::{Decoder, Example, frame, list, only_encoding, stored, upload};
use crate::sample::{Sample, root};

const WRAP: Wrap = Wrap { hint: [1; 4], encapsulated: [2; 32], sealed: [[3; 16]; 3] };

fn name() -> Sealed {
    Sealed { epoch: [0; 8], block: "name".into() }
}

fn profile(author: &Signer) -> Profile {
    Profile { salt: [0; 16], link_key: author.public_key(), wrap_key: [0; 32], name: name() }
}

/// A well-formed change, whose keys open nothing.
pub fn change(parents: Heads, author: &Signer, action: Action, closes: Vec<Signer>) -> Parcel {
    let wraps: Option<Wraps> =
        matches!(action, Action::Create { .. } | Action::Remove(..) | Action::Rekey).then(|| list(vec![WRAP]));
    let closes = list(closes.iter().map(Signer::public_key).collect());
    let mut draft = Draft { parents, author: author.public_key(), action, closes, epoch: None };
    draft.epoch = wraps.as_ref().map(|wraps| NewEpoch {
        commitment: draft.id(),
        earlier: List::default(),
        wraps: wraps_digest(wraps),
    });
    Parcel { change: draft.sign(author), wraps }
}

pub fn creation(author: &Signer) -> Parcel {
    change(Heads::default(), author, Action::Create { name: name(), profile: profile(author) }, Vec::new())
}

pub fn inviting(invitation: &Signer, role: Role) -> Action {
    let (key, link) = (invitation.public_key(), "link".into());
    Action::Invite(Invitation { key, wrap_key: [0; 32], role, expires: Some(5), uses: 1, link }, WRAP)
}

pub fn joining(parents: &Heads, author: &Signer, invitation: &Signer) -> Action {
    let consent = invitation.sign(domain::JOINING, &(parents, author.public_key()));
    Action::Join { profile: profile(author), invitation: invitation.public_key(), consent, wrap: WRAP }
}

pub fn examples(sample: &Sample) -> Vec<Example> {
    let [admin, member, invitation] = [1, 2, 3].map(|number| root(number).account());
    let mut parcels = vec![creation(&admin)];
    let drive = DriveId::shared(&parcels[0].change.draft.id());
    let mut add = |author: &Signer, action: &dyn Fn(&Heads) -> Action| {
        let parents = list(vec![parcels.last().unwrap().change.draft.id()]);
        parcels.push(change(parents.clone(), author, action(&parents), Vec::new()));
    };
    add(&admin, &|_| inviting(&invitation, Role::Write));
    add(&member, &|parents| joining(parents, &member, &invitation));
    add(&admin, &|_| Action::Remove(member.public_key(), Pin::default()));
    let followed: Decoder = |bytes| {
        let parcels = only_encoding::<RosterUpdate>(bytes)?.parcels.into_vec();
        // Signatures are passed over, or no edit would reach the roster.
        allocation_counter::opt_out(|| {
            let mut roster =
                Roster::new(DriveId::shared(&parcels.first().map_or([0; 32], |first| first.change.draft.id())));
            for parcel in parcels {
                let draft = parcel.change.draft.clone();
                drop((parcel.verify(), roster.add(parcel.change), roster.tenure(draft.author, &draft.id())));
            }
        });
        Ok(())
    };
    let stamp = Stamp { author: admin.public_key(), roster: [1; 32], epoch: [2; 8], pin: [3; 32] };
    let listing = Listing { account: drive.account(), ..upload(sample).listing };
    vec![
        stored::<Change>(&parcels[2].change),
        stored(&stamp),
        stored(&Memberships(list(vec![drive]))),
        stored(&RosterRequest::Append(Box::new(parcels[3].clone()))),
        stored(&RosterRequest::Read(Wanted { known: list(vec![[1; 32]]), from: 3 }, None)),
        stored(&Deletion::sign(&admin, listing)),
        stored(&Notice::sign(&admin, NoticeBody::Roster(drive, [1; 32]))),
        (RosterUpdate { parcels: list(parcels), ..RosterUpdate::default() }.to_bytes(), followed),
        frame(Request::Open(sample.head.id()).for_drive(Some(drive))),
        ([drive.0, [7; 32]].concat(), |bytes| InvitationLink::find_in(&text::INVITATION.encode(bytes)).map(drop)),
        (vec![1; 77], |bytes| LockedRoot::parse(&text::LOCKED_ROOT.encode(bytes)).map(drop)),
    ]
}
