//! The public half of a grant: a chain of signed statements, each no wider than the one before.

use serde::{Deserialize, Serialize};

use super::{
    Cid, Hash, PublicKey, Signature, Signer, UnixMillis,
    codec::{self, List},
    domain,
    manifest::Manifest,
    scope::Scopes,
    sha256,
};
use crate::{
    Result,
    error::{ensure, error},
};

/// The most statements in a chain.
pub const MAX_DEPTH: usize = 8;

/// Names one grant. It is a hash over the whole chain down to it, so nobody can take another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct GrantId(pub Hash);

/// What one statement allows, and to whom.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// The chunks that may be read.
    pub scopes: Scopes,
    /// When it stops working, if ever.
    pub expires: Option<UnixMillis>,
    /// The key that must sign the connection's nonce.
    pub holder: PublicKey,
    /// Whether the holder may sign a further statement.
    pub delegable: bool,
}

impl Terms {
    /// The id of the grant that has them.
    pub fn id(&self, file: Cid, parent: Option<GrantId>) -> GrantId {
        GrantId(sha256(&[domain::GRANT, &codec::encode(&(file, parent, self))]))
    }
}

/// Terms, signed by the key one level up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    /// What is allowed.
    pub terms: Terms,
    /// The issuer's signature on the grant's id.
    pub signature: Signature,
}

impl Statement {
    /// Signs terms under a parent grant or, with none, directly under the file.
    pub fn sign(issuer: &Signer, file: Cid, parent: Option<GrantId>, terms: Terms) -> Self {
        Self { signature: issuer.sign(domain::GRANT, &terms.id(file, parent)), terms }
    }
}

/// Statements from the file's access key down to the holder.
pub type Chain = List<Statement, MAX_DEPTH>;

/// What a verified chain allows. Only [`Authority::verify`] makes one.
#[derive(Clone, Debug)]
pub struct Authority {
    file: Cid,
    levels: Vec<(GrantId, PublicKey)>,
    terms: Terms,
}

impl Authority {
    /// Checks every signature, and that each statement only narrows. `manifest` must be `file`'s.
    pub fn verify(file: Cid, manifest: &Manifest, chain: &[Statement]) -> Result<Self> {
        let owner =
            Terms { scopes: Scopes::whole(manifest)?, expires: None, holder: manifest.access_key, delegable: true };
        let mut above = &owner;
        let mut levels: Vec<(GrantId, PublicKey)> = Vec::new();
        for (level, Statement { terms, signature }) in (1..).zip(chain) {
            let id = terms.id(file, levels.last().map(|&(id, _)| id));
            let refuse = |reason: &str| Err(error!(Denied, "statement {level} of the grant {reason}"));
            if !above.holder.signed(domain::GRANT, &id, signature) {
                return refuse("is not signed by its issuer");
            }
            if !above.delegable {
                return refuse("comes from a grant that is not delegable");
            }
            if !terms.scopes.is_within(&above.scopes) {
                return refuse("allows chunks that its issuer does not have");
            }
            if above.expires.is_some_and(|limit| terms.expires.is_none_or(|expires| expires > limit)) {
                return refuse("outlasts its issuer's grant");
            }
            levels.push((id, terms.holder));
            above = terms;
        }
        ensure!(!levels.is_empty(), Denied, "the grant has no statement");
        Ok(Self { file, levels, terms: above.clone() })
    }

    /// The file that it is for.
    pub fn file(&self) -> Cid {
        self.file
    }

    /// The grant's own id.
    pub fn id(&self) -> GrantId {
        self.levels[self.levels.len() - 1].0
    }

    /// The id and the holder of each grant from the first down to this one.
    pub fn levels(&self) -> &[(GrantId, PublicKey)] {
        &self.levels
    }

    /// The id of each grant in the chain, from the owner's down.
    pub fn ids(&self) -> Vec<GrantId> {
        self.levels.iter().map(|&(id, _)| id).collect()
    }

    /// The last statement's terms, which are the narrowest.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The level, from 1, at which `key` holds a grant above this one.
    pub fn issuer_level(&self, key: PublicKey) -> Option<usize> {
        let above = &self.levels[..self.levels.len() - 1];
        above.iter().position(|&(_, holder)| holder == key).map(|position| position + 1)
    }

    /// Refuses a grant whose time is over.
    pub fn check_time(&self, now: UnixMillis) -> Result<()> {
        check_expiry(self.terms.expires, now)
    }
}

/// Refuses a grant with this expiry if its time is over.
pub fn check_expiry(expires: Option<UnixMillis>, now: UnixMillis) -> Result<()> {
    ensure!(expires.is_none_or(|expires| now < expires), Expired, "the grant has expired: ask for a new one");
    Ok(())
}
