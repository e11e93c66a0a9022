//! Opening a file: from a reference to a verified manifest and the keys in hand.

use std::{cell::RefCell, collections::VecDeque, rc::Rc};

use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Credentials, Right, RoutedRequest, Router, unexpected},
        file::{OpenFile, Reference, parse_head},
    },
    error::{ensure, error},
    format::{Cid, Head},
    host::{Cipher, RingCipher, SingleFlight, extra},
    keys::{Grant, Issuer, LinkSecret},
    protocol::{
        cloud::{Listed, Reply, Request},
        relay::Subject,
    },
};

const RECENT_FILES: usize = 32;

/// The files opened last. A file never changes, and the Jet judges every read afresh.
#[derive(Default)]
struct RecentFiles(VecDeque<([u8; 32], Rc<OpenFile>)>);

impl RecentFiles {
    fn get(&self, key: &[u8; 32]) -> Option<Rc<OpenFile>> {
        self.0.iter().find(|(known, _)| known == key).map(|(_, file)| file.clone())
    }

    fn add(&mut self, key: [u8; 32], file: Rc<OpenFile>) {
        self.0.truncate(RECENT_FILES - 1);
        self.0.push_front((key, file));
    }
}

pub struct Opener {
    cipher: Rc<dyn Cipher>,
    credentials: Rc<Credentials>,
    router: Rc<Router>,
    recent: RefCell<RecentFiles>,
    opening: SingleFlight<[u8; 32], Result<Rc<OpenFile>>>,
}

impl Opener {
    pub fn new(cipher: Rc<dyn Cipher>, credentials: Rc<Credentials>, router: Rc<Router>) -> Rc<Self> {
        Rc::new(Self { cipher, credentials, router, recent: RefCell::default(), opening: SingleFlight::default() })
    }

    /// Opens a file. Only a bare id or a link needs the Jet.
    pub async fn open(&self, reference: &Reference) -> Result<Rc<OpenFile>> {
        let key = reference.cache_key();
        if let Some(file) = self.recent.borrow().get(&key) {
            return Ok(file);
        }
        self.opening.join(key, self.open_anew(reference, key)).await
    }

    async fn open_anew(&self, reference: &Reference, key: [u8; 32]) -> Result<Rc<OpenFile>> {
        let file = Rc::new(match reference {
            Reference::File(id, Some(head)) => {
                let head = parse_head(head)?;
                ensure!(head.id() == *id, Invalid, "the file's id and its head do not belong together");
                self.open_own(head).await?
            }
            Reference::File(id, None) => self.open_listed(self.look_up(*id).await?).await?,
            Reference::Grant(printed) => self.open_granted(Grant::parse(printed)?).await?,
            Reference::Link(secret) => self.open_granted(self.follow(secret).await?).await?,
            Reference::Entry(..) => {
                return Err(error!(Invalid, "this takes a grant or a link, not an entry: make one with `grant`"));
            }
        });
        self.recent.borrow_mut().add(key, file.clone());
        Ok(file)
    }

    /// A link's grant. Only its secret tells a true answer from a false one, so the Cloud tries each Jet itself.
    async fn follow(&self, secret: &LinkSecret) -> Result<Grant> {
        let routed = RoutedRequest::new(Right::Anyone, Request::GetLink(secret.id()));
        let ask = async |peer| secret.open(&*self.cipher, &self.router.ask_jet(peer, &routed).await?.1).await;
        let mut outcome = ask(None).await;
        if outcome.as_ref().is_err_and(|error| matches!(error.code, Code::NotFound | Code::Corrupt)) {
            for peer in self.router.providers(Subject::Link(secret.id())).await? {
                match ask(Some(peer)).await {
                    Ok(grant) => return Ok(grant),
                    // What says that a link is dead is kept over what says nothing.
                    Err(error)
                        if !outcome
                            .as_ref()
                            .is_err_and(|known| matches!(known.code, Code::Revoked | Code::Expired)) =>
                    {
                        outcome = Err(error)
                    }
                    Err(_) => {}
                }
            }
        }
        outcome
    }

    /// Asks the Jet for one of the owner's files.
    pub async fn look_up(&self, id: Cid) -> Result<Listed> {
        self.credentials.owner()?;
        let (Reply::Opened(listed), _) = self.router.call(&RoutedRequest::new(Right::Owner, Request::Open(id))).await?
        else {
            return Err(unexpected());
        };
        ensure!(listed.head.id() == id, Corrupt, "the Jet sent a manifest that does not match the file's id");
        Ok(*listed)
    }

    /// Opens a file that the Jet says is the owner's, once the owner's own signature says so too.
    ///
    /// That covers the id, and so the whole head. The description then opens only under this root's key.
    pub async fn open_listed(&self, Listed { record, head, .. }: Listed) -> Result<OpenFile> {
        let (owner, listing) = (self.credentials.owner()?, record.listing);
        // A member's entry has named the file, so it needs only to open with the drive's keys.
        if let Some(keyring) = extra(&self.credentials.keyring(listing.account)) {
            let manifest = head.verify().map_err(Error::from_peer)?;
            let keys = Issuer::Member(keyring.file_keys(manifest.salt)?, keyring.clone());
            return OpenFile::new(&RingCipher, head, manifest, keys).await.map_err(Error::from_peer);
        }
        let genuine = listing.file == head.id()
            && listing.account == owner.account.public_key()
            && record.verify_account().is_ok();
        let manifest = head.verify().map_err(Error::from_peer)?;
        if !genuine {
            owner.root.keys_of(&manifest)?;
            return Err(error!(Corrupt, "the Jet lists a file that this root did not store"));
        }
        let keys = Issuer::Owner(owner.root.file_keys(manifest.salt));
        // A description is too small to be worth a trip to the browser's cipher.
        OpenFile::new(&RingCipher, head, manifest, keys).await.map_err(Error::from_peer)
    }

    async fn open_own(&self, head: Head) -> Result<OpenFile> {
        let manifest = head.verify()?;
        let keys = self.credentials.owner()?.root.keys_of(&manifest)?;
        OpenFile::new(&*self.cipher, head, manifest, Issuer::Owner(keys)).await
    }

    async fn open_granted(&self, grant: Grant) -> Result<OpenFile> {
        let (head, manifest) = (grant.head().clone(), grant.manifest().clone());
        OpenFile::new(&*self.cipher, head, manifest, Issuer::Holder(Box::new(grant))).await
    }
}
