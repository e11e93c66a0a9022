//! Signed changes to what a Jet serves. Each proves itself without the connection that brought
//! it, so a Jet can keep it and show it to others.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser::SerializeTuple};

use super::{
    Cid, PublicKey, Signature, Signer,
    chain::{Chain, GrantId},
    codec::Stored,
    domain,
    manifest::Manifest,
};
use crate::{Result, error::ensure};

/// Names one attempt to store a file. The Cloud picks it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UploadId(pub [u8; 16]);

impl UploadId {
    /// What the name of an upload starts with if it is for a page of a drive.
    pub const PAGE: [u8; 4] = *b"page";

    /// Whether it is that of a drive's page.
    pub fn is_page(self) -> bool {
        self.0.starts_with(&Self::PAGE)
    }
}

/// One storing of a file by an account.
///
/// A deletion names the upload that it undoes, so an old deletion cannot be replayed against a
/// file that was stored again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listing {
    /// The owner, which may be a shared drive.
    pub account: PublicKey,
    /// The file.
    pub file: Cid,
    /// The upload that completed it.
    pub upload: UploadId,
    /// Who signs for the owner: itself, or a member of that drive. It is encoded only for a drive.
    pub signer: PublicKey,
}

impl Serialize for Listing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut parts = serializer.serialize_tuple(2)?;
        parts.serialize_element(&(self.account, self.file, self.upload))?;
        if self.account.is_drive() {
            parts.serialize_element(&self.signer)?;
        }
        parts.end()
    }
}

impl<'de> Deserialize<'de> for Listing {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Parts;
        impl<'de> de::Visitor<'de> for Parts {
            type Value = Listing;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a listing")
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut parts: A) -> Result<Listing, A::Error> {
                let cut_short = || de::Error::custom("cut short");
                let (account, file, upload): (PublicKey, _, _) = parts.next_element()?.ok_or_else(cut_short)?;
                let signer = if account.is_drive() { parts.next_element()?.ok_or_else(cut_short)? } else { account };
                Ok(Listing { account, file, upload, signer })
            }
        }
        deserializer.deserialize_tuple(2, Parts)
    }
}

/// An account's statement that a file is its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    /// What is stored.
    pub listing: Listing,
    /// By the account key.
    pub account_signature: Signature,
    /// By the file's access key, so that holding a file's ciphertext is not enough to claim it.
    pub access_signature: Signature,
}

impl Stored for Upload {
    const NAME: &'static str = "upload record";
    const MAGIC: [u8; 3] = *b"SCU";
}

impl Upload {
    /// Signs with both keys.
    pub fn sign(account: &Signer, access: &Signer, file: Cid, upload: UploadId) -> Self {
        Self::sign_for(account.public_key(), account, access, file, upload)
    }

    /// The same for an owner that may be a shared drive.
    pub fn sign_for(owner: PublicKey, account: &Signer, access: &Signer, file: Cid, upload: UploadId) -> Self {
        let listing = Listing { account: owner, file, upload, signer: account.public_key() };
        Self {
            listing,
            account_signature: account.sign(domain::UPLOAD, &listing),
            access_signature: access.sign(domain::OWNER, &listing),
        }
    }

    /// Checks both signatures. `manifest` must be the listed file's.
    pub fn verify(&self, manifest: &Manifest) -> Result<()> {
        let signed = manifest.access_key.signed(domain::OWNER, &self.listing, &self.access_signature);
        ensure!(signed, Denied, "the upload is not signed by the file's owner");
        self.verify_account()
    }

    /// Checks the signer's signature alone. Whether that may sign for a shared drive is the caller's question.
    pub fn verify_account(&self) -> Result<()> {
        let signed = self.listing.signer.signed(domain::UPLOAD, &self.listing, &self.account_signature);
        ensure!(signed, Denied, "the upload is not signed by its account");
        Ok(())
    }
}

/// An account's order to forget one of its files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deletion {
    /// What is undone.
    pub listing: Listing,
    /// By the account key.
    pub signature: Signature,
}

impl Stored for Deletion {
    const NAME: &'static str = "deletion record";
    const MAGIC: [u8; 3] = *b"SCD";
}

impl Deletion {
    /// Checks that it is this account's, and its signature.
    pub fn verify_by(&self, account: PublicKey) -> Result<()> {
        self.verify_for(account, account)
    }

    /// The same for an owner that may be a shared drive.
    pub fn verify_for(&self, owner: PublicKey, account: PublicKey) -> Result<()> {
        let is_its_own = (self.listing.account, self.listing.signer) == (owner, account);
        ensure!(is_its_own, Denied, "the deletion is signed by another account");
        self.verify()
    }

    /// Signs the order.
    pub fn sign(account: &Signer, listing: Listing) -> Self {
        Self { listing, signature: account.sign(domain::DELETION, &listing) }
    }

    /// Checks the signature.
    pub fn verify(&self) -> Result<()> {
        let signed = self.listing.signer.signed(domain::DELETION, &self.listing, &self.signature);
        ensure!(signed, Denied, "the deletion is not signed by the file's owner");
        Ok(())
    }
}

/// An order to stop serving a grant and all the grants below it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    /// The grant's file.
    pub file: Cid,
    /// The grant.
    pub grant: GrantId,
    /// The owner's account key, the file's access key, or the holder key of a grant above.
    pub revoker: PublicKey,
    /// By `revoker`.
    pub signature: Signature,
    /// The grant's chain, which shows that an issuer stands above it. The owner needs none.
    pub chain: Chain,
}

impl Stored for Revocation {
    const NAME: &'static str = "revocation record";
    const MAGIC: [u8; 3] = *b"SCR";
}

impl Revocation {
    /// Signs the order.
    pub fn sign(revoker: &Signer, file: Cid, grant: GrantId, chain: Chain) -> Self {
        let signature = revoker.sign(domain::REVOCATION, &(file, grant));
        Self { file, grant, revoker: revoker.public_key(), signature, chain }
    }

    /// Checks the signature. Whether the signer may revoke is the caller's question.
    pub fn verify(&self) -> Result<()> {
        let signed = self.revoker.signed(domain::REVOCATION, &(self.file, self.grant), &self.signature);
        ensure!(signed, Denied, "the revocation's signature is wrong");
        Ok(())
    }
}

/// A Drop's consent to hold extra copies of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// The Drop.
    pub drop: PublicKey,
    /// By the Drop, on the file's id.
    pub signature: Signature,
}

impl Stored for Invitation {
    const NAME: &'static str = "invitation";
    const MAGIC: [u8; 3] = *b"SCV";
}

impl Invitation {
    /// Signs the consent.
    pub fn sign(drop: &Signer, file: Cid) -> Self {
        Self { drop: drop.public_key(), signature: drop.sign(domain::INVITATION, &file) }
    }

    /// Checks that it is for this file.
    pub fn verify(&self, file: Cid) -> Result<()> {
        let signed = self.drop.signed(domain::INVITATION, &file, &self.signature);
        ensure!(signed, Denied, "the Drop has not agreed to hold this file");
        Ok(())
    }
}
