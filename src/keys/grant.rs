//! A whole grant: the public chain together with the keys that go with it.

use std::rc::Rc;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{FileKeys, KeyNode, Keyring, Secret, TrackKeys, cover};
use crate::{
    Result,
    error::ensure,
    format::{
        Head, MAX_DOCUMENT_SIZE, Signer, UnixMillis,
        chain::{Authority, Chain, MAX_DEPTH, Statement, Terms},
        codec::{List, Stored},
        manifest::Manifest,
        scope::{Scope, Scopes},
        text,
    },
};

#[derive(Serialize, Deserialize)]
struct Encoded {
    head: Head,
    chain: Chain,
    holder: Secret,
    /// The cover of each scope of the last statement, in order.
    keys: List<Secret, { MAX_DOCUMENT_SIZE / 32 }>,
}

impl Stored for Encoded {
    const NAME: &'static str = "grant";
    const MAGIC: [u8; 3] = *b"SCG";
}

/// Whoever can read some of a file, and so may be able to grant it.
pub enum Issuer {
    /// The owner.
    Owner(FileKeys),
    /// A member of the shared drive that owns it.
    Member(FileKeys, Rc<Keyring>),
    /// The holder of a grant.
    Holder(Box<Grant>),
}

impl Issuer {
    /// The keys in hand for the track at a position.
    pub fn track_keys(&self, manifest: &Manifest, track: u32) -> Result<TrackKeys> {
        match self {
            Self::Owner(keys) | Self::Member(keys, _) => Ok(keys.track(&manifest.track(track)?.name)),
            Self::Holder(grant) => Ok(grant.track_keys(track)),
        }
    }

    /// The grant in hand, unless this is the owner or a member.
    pub fn grant(&self) -> Option<&Grant> {
        match self {
            Self::Owner(_) | Self::Member(..) => None,
            Self::Holder(grant) => Some(grant),
        }
    }

    /// The keys of the file's drive, if this is a member.
    pub fn keyring(&self) -> Option<&Rc<Keyring>> {
        if let Self::Member(_, keyring) = self { Some(keyring) } else { None }
    }
}

/// A grant whose chain has been verified.
pub struct Grant {
    encoded: Encoded,
    manifest: Manifest,
    authority: Authority,
    /// The track and the key node for each of `encoded.keys`.
    nodes: Vec<(u32, KeyNode)>,
}

impl Grant {
    /// Makes a grant for a fresh holder key, with the minimal cover of each scope.
    pub fn issue(
        issuer: &Issuer,
        head: &Head,
        scopes: Scopes,
        expires: Option<UnixMillis>,
        delegable: bool,
    ) -> Result<Self> {
        let manifest = head.verify()?;
        let mut keys = Vec::new();
        for ranges in scopes.all().chunk_by(|a, b| a.track == b.track) {
            let mut track = issuer.track_keys(&manifest, ranges[0].track)?;
            for scope in ranges {
                keys.extend(track.cover(scope.start.into()..scope.end.into())?.into_iter().map(|node| node.key));
            }
        }

        let (delegator, link_key);
        let (signer, parent, mut chain) = match issuer {
            Issuer::Owner(keys) => (keys.access_signer(), None, Vec::new()),
            // Every reader has the access key, so a Jet looks for a writer's signature on the second statement.
            Issuer::Member(keys, keyring) => {
                link_key = keyring.link_key()?;
                let scopes = Scopes::whole(&manifest)?;
                let terms = Terms { scopes, expires: None, holder: link_key.public_key(), delegable: true };
                let parent = terms.id(head.id(), None);
                (&*link_key, Some(parent), vec![Statement::sign(keys.access_signer(), head.id(), None, terms)])
            }
            Issuer::Holder(grant) => {
                delegator = grant.holder();
                (&delegator, Some(grant.authority.id()), grant.chain().to_vec())
            }
        };
        ensure!(
            chain.len() < MAX_DEPTH,
            Denied,
            "this grant is {MAX_DEPTH} levels deep, and cannot be delegated further"
        );
        let holder = Secret::generate()?;
        let terms = Terms { scopes, expires, holder: holder.signer().public_key(), delegable };
        chain.push(Statement::sign(signer, head.id(), parent, terms));

        let (chain, keys) = (Chain::new(chain, "statements")?, List::new(keys, "keys")?);
        Self::from_bytes(&Zeroizing::new(Encoded { head: head.clone(), chain, holder, keys }.to_bytes()))
    }

    /// Decodes a grant and verifies its chain. Expiry is left to the caller, who has the clock.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        ensure!(
            bytes.len() <= MAX_DOCUMENT_SIZE,
            Invalid,
            "a grant has at most {MAX_DOCUMENT_SIZE} bytes, not {}: use fewer scopes",
            bytes.len()
        );
        let encoded = Encoded::from_bytes(bytes)?;
        let manifest = encoded.head.verify()?;
        let authority = Authority::verify(encoded.head.id(), &manifest, &encoded.chain)?;
        let terms = authority.terms();
        ensure!(
            encoded.holder.signer().public_key() == terms.holder,
            Denied,
            "the grant was made for another holder key"
        );

        let nodes_of =
            |&Scope { track, start, end }: &Scope| cover(start.into()..end.into()).map(move |node| (track, node));
        let places = terms.scopes.all().iter().flat_map(nodes_of);
        ensure!(places.clone().count() == encoded.keys.len(), Invalid, "the grant's keys do not match its scopes");
        let nodes =
            places.zip(encoded.keys.iter().cloned()).map(|((track, chunks), key)| (track, KeyNode { chunks, key }));
        Ok(Self { nodes: nodes.collect(), encoded, manifest, authority })
    }

    /// The binary form, which a link seals.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(self.encoded.to_bytes())
    }

    /// A grant from its text.
    pub fn parse(printed: &str) -> Result<Self> {
        Self::from_bytes(&text::GRANT.decode(printed)?)
    }

    /// The grant as text.
    pub fn print(&self) -> String {
        text::GRANT.encode(&self.to_bytes())
    }

    /// The file's head.
    pub fn head(&self) -> &Head {
        &self.encoded.head
    }

    /// The file's manifest.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The public half.
    pub fn chain(&self) -> &Chain {
        &self.encoded.chain
    }

    /// What the chain allows.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The key that proves possession of this grant.
    pub fn holder(&self) -> Signer {
        self.encoded.holder.signer()
    }

    /// Every key node that the grant discloses, with its track's position.
    pub fn nodes(&self) -> &[(u32, KeyNode)] {
        &self.nodes
    }

    pub(super) fn holder_seed(&self) -> &Secret {
        &self.encoded.holder
    }

    fn track_keys(&self, track: u32) -> TrackKeys {
        let from_here = &self.nodes[self.nodes.partition_point(|&(position, _)| position < track)..];
        let nodes = from_here.iter().take_while(|&&(position, _)| position == track);
        TrackKeys::from_nodes(nodes.map(|(_, node)| node.clone()).collect())
    }
}
