//! Grants and links on a drive's entries. They are made on a copy of the content, which goes when they have to end.

use std::rc::Rc;

use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{
    contents::{of_bytes, plain},
    core::{Content, Entry, Export, FileRef, Found, Key, Life, Op, Path, Share, Version},
    files::{Files, PendingFile},
    reading::Reads,
    streams::Rereading,
    writing::Writer,
};
use crate::{
    Code, Result,
    cloud::{
        file::Reference,
        reading::{ReadOptions, Reader},
        sharing::{GrantOptions, Sharing},
        storing::{Source, StoreOptions},
    },
    error::error,
    format::roster::Role,
    keys::{Grant, LinkSecret, LockedLink, epoch_ended},
};

/// How often a call starts again because its entry changed under it.
const ATTEMPTS: usize = 8;

/// Turns a link's URL into the one that is handed out.
pub type WrapLink<'a> = &'a dyn Fn(String) -> LocalBoxFuture<'a, Result<String>>;

pub struct Links {
    pub reads: Rc<Reads>,
    pub writer: Rc<Writer>,
    pub files: Rc<Files>,
    pub sharing: Rc<Sharing>,
}

impl Links {
    /// The file that an entry's grants are made on.
    pub async fn export(&self, version: &Version) -> Result<FileRef> {
        let attempt = async || {
            let entry = self.reads.locate(version).await?;
            if let Some(export) = entry.export(false) {
                return Ok(export.file);
            }
            let (copy, pending, exposes) = self.copy(&entry, false).await?;
            let op = Op::Export { key: entry.key(), version: entry.version, copy: Some(copy), share: None, exposes };
            let exported = self.writer.apply(&[], op, Some(pending)).await?;
            exported.and_then(|entry| Some(entry.export(false)?.file)).ok_or_else(keeps_changing)
        };
        retrying(&|| attempt().boxed_local()).await
    }

    /// Makes a link to an entry's content as it is now.
    pub async fn share(
        &self,
        path: &Path,
        terms: GrantOptions,
        viewer: &str,
        wrap_link: WrapLink<'_>,
    ) -> Result<String> {
        let _ticket = self.writer.after_earlier(path).await?;
        let attempt = async || {
            let entry = self.reads.stat(path).await?;
            self.reads.upkeep.prepare_write().await?;
            // Whoever opens the link gets the name that its file has.
            let (content, copy, pending, exposes) = match entry.export(true) {
                Some(export) => (export.file, None, None, false),
                None => self
                    .copy(&entry, true)
                    .await
                    .map(|(copy, pending, exposes)| (copy.file, Some(copy), Some(pending), exposes))?,
            };
            let printed = self.sharing.grant(&Reference::File(content.file, None), terms.clone()).await?;
            let grant = Grant::parse(&printed)?;
            let (is_shared, authority) = (self.writer.is_shared, grant.authority());
            let secret_of = if is_shared { LinkSecret::bound_to } else { LinkSecret::of };
            let link = wrap_link(self.sharing.share_as(&Reference::Grant(printed), viewer, secret_of).await?).await?;
            let maker = is_shared.then(|| authority.levels()[0].1);
            let (secret, life) = (secret_of(&grant), Life { expires: authority.terms().expires, maker });
            let share =
                Some(Box::new(Share { content, link: link.clone(), secret, life, written: Default::default() }));
            let op = Op::Export { key: entry.key(), version: entry.version, copy, share, exposes };
            self.writer.apply(&[], op, pending).await.map(|_| link)
        };
        retrying(&|| attempt().boxed_local()).await
    }

    /// Every link that still works, in order of path.
    pub async fn shares(&self) -> Result<Vec<(Path, Share)>> {
        let (mut shares, now) = (self.all().await?, self.files.transport.now());
        let guard = self.reads.upkeep.replica.channel.guard();
        let role = |share: &Share| {
            guard.zip(share.life.maker).map_or(Some(Role::Write), |(guard, maker)| guard.role_of(maker))
        };
        let ended = shares.extract_if(.., |(_, share)| !share.is_live(now) || role(share).is_none());
        let mut ended: Vec<_> = ended.map(|(path, share)| (path, share.is_live(now).then_some(share.link))).collect();
        ended.dedup();
        // A reader's links work again should it become a writer again.
        shares.retain(|(_, share)| role(share) >= Some(Role::Write));
        for (path, link) in ended.into_iter().filter(|_| guard.is_none_or(|guard| guard.is_writer())) {
            // It may be all that keeps some content. Nobody waits for this.
            let writer = self.writer.clone();
            self.files
                .clock
                .spawn(async move { drop(writer.apply(&[], Op::Unshare { path, link }, None).await) }.boxed_local());
        }
        Ok(shares)
    }

    /// Revokes a link, and frees its content unless the entry still has it.
    pub async fn unshare(&self, link: &str) -> Result<()> {
        self.reads.upkeep.prepare_write().await?;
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
            let Some((path, share)) = self.all().await?.into_iter().find(|(_, share)| is_it(share)) else {
                self.reads.upkeep.release_missed().await?;
                return if attempt > 0 { Ok(()) } else { Err(error!(NotFound, "the drive has no such link")) };
            };
            // First, so that a link that works is always listed.
            match self.sharing.revoke(&Reference::Link(share.secret), None).await {
                Err(error) if error.code != Code::NotFound => return Err(error),
                _ => {}
            }
            match self.writer.apply(&[], Op::Unshare { path, link: Some(share.link) }, None).await {
                Err(error) if error.code == Code::NotFound => {}
                outcome => return outcome.map(drop),
            }
        }
        Ok(())
    }

    /// Gives a copy to each entry whose own file has a link of the first format, so that history can keep one of the two.
    pub async fn copy_linked(&self) -> Result<()> {
        let view = self.reads.fresh().await?.view;
        for entry in view.linked(self.reads.pages()).await? {
            if entry.exports.iter().all(|export| export.is_for_links)
                && entry.shares.iter().any(|share| Some(share.content) == entry.file())
            {
                let (copy, pending, exposes) = self.copy(&entry, false).await?;
                let op =
                    Op::Export { key: entry.key(), version: entry.version, copy: Some(copy), share: None, exposes };
                self.writer.apply(&[], op, Some(pending)).await?;
            }
        }
        Ok(())
    }

    async fn all(&self) -> Result<Vec<(Path, Share)>> {
        let entries = self.reads.fresh().await?.view.linked(self.reads.pages()).await?;
        Ok(entries
            .iter()
            .flat_map(|entry| entry.shares.iter().map(|share| (entry.path.clone(), share.clone())))
            .collect())
    }

    /// A copy for grants, and whether it has the entry's own keys. It has new ones if those would fit a later version too.
    async fn copy(&self, entry: &Entry, is_for_links: bool) -> Result<(Box<Export>, PendingFile, bool)> {
        self.reads.upkeep.prepare_write().await?;
        let (name, media_type, term) =
            (entry.path.name().to_owned(), Some(entry.media_type.clone()), self.reads.upkeep.term()?);
        let content = match &entry.content {
            Content::File(file, salt) => {
                let (file, view) = (Reference::File(file.file, None), self.reads.upkeep.latest().view);
                let row = match salt {
                    Some(salt) => view.get(self.reads.pages(), &Key::of_salt(salt)).await?,
                    None => Found::Absent,
                };
                if row.salt_use().ends_with(&entry.version) {
                    let pending = self.files.copy(&file, &name, media_type, term, &|_| {}).await?.pending;
                    return Ok((Box::new(Export { file: pending.file_ref, name, is_for_links }), pending, true));
                }
                let reader =
                    Reader::open(&self.files.opener, &self.files.storer.fetcher, &file, ReadOptions::default()).await?;
                plain(Source::Stream(Rereading::of(reader)))
            }
            _ => of_bytes(&self.reads.content(entry).await?),
        };
        let options =
            StoreOptions { name: Some(name.clone()), media_type, until: Some(term), ..StoreOptions::default() };
        let pending = self.files.store_for_grants(content, options).await?;
        Ok((Box::new(Export { file: pending.file_ref, name, is_for_links }), pending, false))
    }
}

async fn retrying<'a, T>(attempt: &dyn Fn() -> LocalBoxFuture<'a, Result<T>>) -> Result<T> {
    let mut failure = keeps_changing();
    for _ in 0..ATTEMPTS {
        match attempt().await {
            Err(error) if error == epoch_ended() => failure = error,
            Err(error) if error.code == Code::Conflict => {}
            // The entry may only have been replaced meanwhile.
            Err(error) if error.code == Code::NotFound && failure.code != Code::NotFound => failure = error,
            outcome => return outcome,
        }
    }
    Err(if failure == epoch_ended() { failure } else { keeps_changing() })
}

fn keeps_changing() -> crate::Error {
    error!(Conflict, "the entry keeps changing: try again")
}
