//! Links to a drive's entries. Each is kept in its entry, so it moves with it, and any device can find it.

use std::rc::Rc;

use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{
    Drive,
    edits::Change,
    page::{Entry, Path, Share},
    pointer::View,
    tree,
};
use crate::{
    Code, Result,
    cloud::{file::Reference, sharing::GrantOptions},
    error::error,
    keys::{Grant, LinkSecret, LockedLink},
};

/// How often a call starts again because its entry changed under it.
const ATTEMPTS: usize = 8;

/// Turns a link's URL into the one that is handed out.
pub type WrapLink<'a> = &'a dyn Fn(String) -> LocalBoxFuture<'a, Result<String>>;

impl Drive {
    /// Makes a link to an entry's content as it is now.
    pub async fn share(
        self: &Rc<Self>,
        path: &str,
        terms: GrantOptions,
        viewer: &str,
        wrap_link: WrapLink<'_>,
    ) -> Result<String> {
        let attempt = async |entry: Entry| {
            let (mut content, mut pending) = (entry.content, None);
            // Whoever opens the link gets the name that the file has, which a move leaves as it was.
            if self.files.open(content).await?.meta.label.name != entry.path.name() {
                let (file, term) = (Reference::File(content.file, None), self.term(&self.tracker.latest())?);
                content = pending.insert(self.files.copy(&file, entry.path.name(), None, term).await?.pending).file_ref;
            }
            let printed = self.sharing.grant(&Reference::File(content.file, None), terms.clone()).await?;
            let grant = Grant::parse(&printed)?;
            let link = wrap_link(self.sharing.share(&Reference::Grant(printed), viewer).await?).await?;
            let share = Share {
                content,
                link: link.clone(),
                secret: LinkSecret::of(&grant),
                expires: grant.authority().terms().expires,
            };
            let ticket = self.enter(vec![entry.path.key.clone()]);
            ticket.submit(Change::Share(entry.path, entry.version, share), pending).await.map(|_| link)
        };
        for _ in 0..ATTEMPTS {
            match attempt(self.stat(path).await?).await {
                Err(error) if matches!(error.code, Code::Conflict | Code::NotFound) => {}
                outcome => return outcome,
            }
        }
        Err(error!(Conflict, "the entry keeps changing: try again"))
    }

    /// Every link that still works, in order of path.
    pub async fn shares(self: &Rc<Self>) -> Result<Vec<(Path, Share)>> {
        let (mut shares, now) = (self.all_shares().await?, self.tracker.now());
        for (path, _) in shares.extract_if(.., |(_, share)| !share.is_live(now)) {
            // It may be all that keeps some content. Nobody waits for this.
            let tidy = self.enter(vec![path.key.clone()]).submit(Change::Unshare(path, None), None);
            self.clock.spawn(tidy.map(drop).boxed_local());
        }
        Ok(shares)
    }

    /// Revokes a link, and frees its content unless the entry still has it.
    pub async fn unshare(self: &Rc<Self>, link: &str) -> Result<()> {
        let locked = LockedLink::find_in(link).ok();
        let secret = match locked {
            Some(_) => None,
            None => Some(LinkSecret::find_in(link).ok_or_else(|| error!(Invalid, "this is not a share link"))??.id()),
        };
        let is_it = |share: &Share| match &locked {
            Some(locked) => LockedLink::find_in(&share.link).is_ok_and(|other| other.is(locked)),
            None => Some(share.secret.id()) == secret,
        };
        for attempt in 0..ATTEMPTS {
            let Some((path, share)) = self.all_shares().await?.into_iter().find(|(_, share)| is_it(share)) else {
                return if attempt > 0 { Ok(()) } else { Err(error!(NotFound, "the drive has no such link")) };
            };
            // First, so that a link that works is always listed.
            match self.sharing.revoke(&Reference::Link(share.secret), None).await {
                Err(error) if error.code != Code::NotFound => return Err(error),
                _ => {}
            }
            match self.enter(vec![path.key.clone()]).submit(Change::Unshare(path, Some(share.link)), None).await {
                Err(error) if error.code == Code::NotFound => {}
                outcome => return outcome.map(drop),
            }
        }
        Ok(())
    }

    async fn all_shares(self: &Rc<Self>) -> Result<Vec<(Path, Share)>> {
        let search = async |view: Rc<View>| tree::search(&self.files, &view.top, &|child| child.has_shares).await;
        let (leaves, _) = self.reading(&|view| search(view).boxed_local()).await?;
        let entries = leaves.iter().flat_map(|leaf| tree::entries(leaf));
        Ok(entries.flat_map(|entry| entry.shares.iter().map(|share| (entry.path.clone(), share.clone()))).collect())
    }
}
