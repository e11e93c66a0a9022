//! A drive's bindings.

use std::rc::Rc;

use futures_util::FutureExt;
use js_sys::{Array, Function, Promise, Uint8Array};
use wasm_bindgen::prelude::*;

use super::{
    CloudHandle, cancellable,
    content::content,
    grant_options,
    password::{Password, add_password},
    reference,
};
use crate::{
    Result,
    cloud::{
        Cloud,
        drive::{
            Change, Data, Drive, Moment, PutOptions,
            core::{Condition, Entry, Item, Path, Query, Share},
        },
    },
    error::{Quoted, error},
    format::text::{from_hex, to_hex},
    host::{TimeSlicer, composed},
    web::{WebClock, field, number, object, tell, text, to_js},
};

#[wasm_bindgen(typescript_custom_section)]
const TYPES: &str = "
export interface RawEntry {
  id: string; path: string; size: number; type: string; lastModified: number; metadata: string; version: string
  ended?: number; author?: string
}
export interface RawShare { path: string; link: string; expires?: number }
export interface RawChanges { changes: [path: string, entry?: RawEntry][]; isPartial: boolean }
export interface RawQuery { prefix: string; delimiter: string; after: string | undefined; limit: number; isTrash: boolean }
export interface RawListing { items: (RawEntry | string)[]; lacking?: { code: string; message: string } }
export type RawChange = { ifVersion: string | undefined } & (
  | { remove: string }
  | { move: string; to: string; replace: boolean }
  | {
      put: string; source: { inputs: unknown[]; isFolder: boolean } | { text: string }
      type: string | undefined; lastModified: number | undefined; metadata: string | undefined; isRestoring: boolean
    }
)";

fn entry_to_js(drive: &Drive, entry: &Entry) -> JsValue {
    let fields = [
        ("id", drive.id_of(entry).into()),
        ("path", entry.path.text().into()),
        ("size", (entry.size as f64).into()),
        ("type", entry.media_type.as_str().into()),
        ("lastModified", (entry.modified as f64).into()),
        ("metadata", entry.metadata.as_str().into()),
        ("version", to_hex(&entry.version).into()),
    ];
    let ended = entry.ended.map(|ended| ("ended", time(Some(ended.at))));
    let author = drive.author(entry).map(|author| ("author", author.to_string().into()));
    object(&Vec::from_iter(fields.into_iter().chain(ended).chain(author))).into()
}

pub(super) fn time(time: Option<u64>) -> JsValue {
    time.map(|time| time as f64).into()
}

fn flag(value: &JsValue, name: &str) -> bool {
    field(value, name).is_some_and(|flag| flag.is_truthy())
}

/// An empty version stands for no entry.
fn condition(version: Option<String>) -> Result<Condition> {
    let Some(version) = version else { return Ok(Condition::Any) };
    if version.is_empty() {
        return Ok(Condition::Absent);
    }
    let version = from_hex(&version).and_then(|bytes| bytes.try_into().ok());
    version.map(Condition::Version).ok_or_else(|| error!(Invalid, "ifVersion must be an entry's version, or null"))
}

fn change<'a>(given: &JsValue, cloud: &'a Cloud, drive: &'a Drive) -> Result<Change<'a>> {
    let (put, from) = (text(given, "put"), text(given, "move"));
    let path = put.clone().or(from.clone()).or_else(|| text(given, "remove")).unwrap_or_default();
    let condition = condition(text(given, "ifVersion")).map_err(|error| error.at(Quoted(&path)))?;
    if from.is_some() {
        let target = if flag(given, "replace") { Condition::Any } else { Condition::Absent };
        return Ok(Change::Move { from: path, to: text(given, "to").unwrap_or_default(), source: condition, target });
    }
    let Some(source) = put.and_then(|_| field(given, "source")) else { return Ok(Change::Remove { path, condition }) };
    let data = match field(&source, "inputs") {
        Some(inputs) => {
            let inputs = inputs.unchecked_into::<Array>().iter().map(JsCast::unchecked_into).collect();
            Data::New(content(inputs, flag(&source, "isFolder")))
        }
        None => Data::Stored(async move { cloud.original(&reference(&source)?, drive).await }.boxed_local()),
    };
    let options = PutOptions {
        media_type: text(given, "type"),
        modified: field(given, "lastModified").and_then(|time| time.as_f64()).map(|time| time as i64),
        metadata: text(given, "metadata").unwrap_or_default(),
        condition,
        is_restoring: flag(given, "isRestoring"),
    };
    Ok(Change::Put { path, data, options })
}

/// Many of these would hold the page up.
pub(super) async fn array<T>(items: impl IntoIterator<Item = T>, convert: impl Fn(T) -> JsValue) -> JsValue {
    let (all, mut slicer) = (Array::new(), TimeSlicer::new(&WebClock));
    for item in items {
        slicer.yield_if_due().await;
        all.push(&convert(item));
    }
    all.into()
}

#[wasm_bindgen]
impl CloudHandle {
    /// See [`Cloud::drive`].
    #[wasm_bindgen(unchecked_return_type = "Promise<DriveHandle>")]
    pub fn drive(&self, name: String, cancel: Promise) -> Promise {
        let cloud = self.cloud.clone();
        cancellable(cancel, async move { Ok(DriveHandle::new(cloud.clone(), cloud.drive(&name).await?).into()) })
    }
}

/// A [`Drive`].
#[wasm_bindgen]
pub struct DriveHandle {
    cloud: Rc<Cloud>,
    drive: Rc<Drive>,
}

/// A [`Moment`].
#[wasm_bindgen]
pub struct MomentHandle(Rc<Moment>);

#[wasm_bindgen]
impl MomentHandle {
    /// See [`Moment::roster`].
    pub fn roster(&self) -> Option<String> {
        self.0.roster().map(|digest| to_hex(&digest))
    }
}

#[wasm_bindgen]
impl DriveHandle {
    /// See [`Drive::moment`].
    pub fn moment(&self) -> MomentHandle {
        MomentHandle(Rc::new(self.drive.moment()))
    }

    /// See [`Drive::paid_until`].
    #[wasm_bindgen(js_name = paidUntil)]
    pub fn paid_until(&self) -> Option<f64> {
        self.drive.paid_until().map(|until| until as f64)
    }

    /// See [`Drive::history_days`].
    #[wasm_bindgen(js_name = historyDays)]
    pub fn history_days(&self) -> u32 {
        self.drive.history_days()
    }

    /// See [`Drive::is_whole`].
    #[wasm_bindgen(js_name = isWhole)]
    pub fn is_whole(&self) -> bool {
        self.drive.is_whole()
    }

    /// See [`Drive::look`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn look(&self, cancel: Promise) -> Promise {
        self.with(cancel, async |drive| to_js(&drive.look().await?))
    }

    /// See [`Drive::batch`].
    #[wasm_bindgen(unchecked_return_type = "Promise<(RawEntry | undefined)[]>")]
    pub fn batch(
        &self,
        #[wasm_bindgen(unchecked_param_type = "RawChange[]")] changes: Array,
        on_progress: Option<Function>,
        cancel: Promise,
    ) -> Promise {
        let cloud = self.cloud.clone();
        self.with(cancel, async move |drive| {
            let changes = changes.iter().map(|given| change(&given, &cloud, &drive)).collect::<Result<_>>()?;
            let report = |index: usize, progress| {
                let news = || Array::of2(&index.into(), &to_js(&progress).unwrap_or_default()).into();
                on_progress.iter().for_each(|listener| tell(listener, &news()));
            };
            let entries = drive.batch(changes, &report).await?;
            Ok(array(entries, |entry| entry.map(|entry| entry_to_js(&drive, &entry)).unwrap_or_default()).await)
        })
    }

    /// See [`Drive::move_folder`].
    #[wasm_bindgen(js_name = moveFolder, unchecked_return_type = "Promise<void>")]
    pub fn move_folder(&self, from: String, to: String, cancel: Promise) -> Promise {
        self.at(from, cancel, async move |drive, from| to_js(&drive.move_folder(from, &to).await?))
    }

    /// See [`Drive::remove_folder`].
    #[wasm_bindgen(js_name = removeFolder, unchecked_return_type = "Promise<void>")]
    pub fn remove_folder(&self, folder: String, cancel: Promise) -> Promise {
        self.at(folder, cancel, async |drive, folder| to_js(&drive.remove_folder(folder).await?))
    }

    /// See [`Drive::purge`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn purge(&self, path: String, cancel: Promise) -> Promise {
        self.at(path, cancel, async |drive, path| to_js(&drive.purge(path).await?))
    }

    /// See [`Drive::set_history`].
    #[wasm_bindgen(js_name = setHistory, unchecked_return_type = "Promise<void>")]
    pub fn set_history(&self, days: f64, cancel: Promise) -> Promise {
        self.with(cancel, async move |drive| to_js(&drive.set_history(days as u32).await?))
    }

    /// See [`Drive::accept_loss`].
    #[wasm_bindgen(js_name = acceptLoss, unchecked_return_type = "Promise<void>")]
    pub fn accept_loss(&self, cancel: Promise) -> Promise {
        self.with(cancel, async |drive| to_js(&drive.accept_loss().await?))
    }

    /// See [`Drive::stat`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawEntry>")]
    pub fn stat(&self, path: String, cancel: Promise) -> Promise {
        self.at(path, cancel, async |drive, path| Ok(entry_to_js(&drive, &*drive.stat(path).await?)))
    }

    /// The entry at a path, with its bytes or the id of its file.
    #[wasm_bindgen(unchecked_return_type = "Promise<[RawEntry, Uint8Array<ArrayBuffer> | string]>")]
    pub fn get(&self, path: String, cancel: Promise) -> Promise {
        self.at(path, cancel, async |drive, path| {
            let entry = drive.stat(path).await?;
            let content = match entry.file() {
                Some(file) => file.file.to_string().into(),
                None => JsValue::from(Uint8Array::from(&drive.content(&entry).await?[..])),
            };
            Ok(Array::of2(&entry_to_js(&drive, &entry), &content).into())
        })
    }

    /// See [`Drive::lacking`].
    pub fn lacking(&self) -> JsValue {
        self.drive.lacking().into()
    }

    /// See [`Drive::list`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawListing>")]
    pub fn list(
        &self,
        #[wasm_bindgen(unchecked_param_type = "RawQuery")] query: JsValue,
        is_first: bool,
        cancel: Promise,
    ) -> Promise {
        let composed = |name| text(&query, name).map(|text| composed(&text));
        let query = Query {
            prefix: composed("prefix").unwrap_or_default(),
            delimiter: composed("delimiter").unwrap_or_default(),
            after: composed("after"),
            limit: number(&query, "limit").unwrap_or(0) as usize,
            is_trash: flag(&query, "isTrash"),
        };
        self.with(cancel, async move |drive| {
            let (listing, lacking) = drive.list(&query, is_first).await?;
            let convert = |item| match item {
                Item::Entry(entry) => entry_to_js(&drive, &entry),
                Item::Folder(folder) => folder.into(),
            };
            Ok(object(&[("items", array(listing.items, convert).await), ("lacking", lacking.into())]).into())
        })
    }

    /// See [`Drive::versions`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawEntry[]>")]
    pub fn versions(&self, path: String, cancel: Promise) -> Promise {
        self.at(path, cancel, async |drive, path| {
            Ok(array(drive.versions(path).await?, |entry| entry_to_js(&drive, &entry)).await)
        })
    }

    /// See [`Drive::changes`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawChanges>")]
    pub fn changes(&self, since: &MomentHandle, cancel: Promise) -> Promise {
        let since = since.0.clone();
        self.with(cancel, async move |drive| {
            let found = drive.changes(&since).await?;
            let convert = |(path, entry): (Path, Option<Rc<Entry>>)| {
                Array::of2(&path.text().into(), &entry.map(|entry| entry_to_js(&drive, &entry)).unwrap_or_default())
                    .into()
            };
            Ok(object(&[("changes", array(found.changes, convert).await), ("isPartial", found.is_partial.into())])
                .into())
        })
    }

    /// See [`Drive::share`]. The options are a grant's, and a password's.
    #[wasm_bindgen(unchecked_return_type = "Promise<string>")]
    pub fn share(&self, path: String, viewer: String, options: JsValue, cancel: Promise) -> Promise {
        self.at(path, cancel, async move |drive, path| {
            let password = Password::of(&options, None).await?;
            let wrap_link = |url| add_password(url, password.as_ref()).boxed_local();
            Ok(drive.share(path, grant_options(&options), &viewer, &wrap_link).await?.into())
        })
    }

    /// See [`Drive::shares`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawShare[]>")]
    pub fn shares(&self, cancel: Promise) -> Promise {
        let describe = |(path, share): (Path, Share)| {
            object(&[("path", path.text().into()), ("link", share.link.into()), ("expires", time(share.life.expires))])
                .into()
        };
        self.with(cancel, async move |drive| Ok(array(drive.shares().await?, describe).await))
    }

    /// See [`Drive::unshare`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn unshare(&self, link: String, cancel: Promise) -> Promise {
        self.with(cancel, async move |drive| to_js(&drive.unshare(&link).await?))
    }

    /// See [`Drive::renew`].
    #[wasm_bindgen(unchecked_return_type = "Promise<number | undefined>")]
    pub fn renew(&self, until: Option<f64>, cancel: Promise) -> Promise {
        self.with(cancel, async move |drive| drive.renew(until.map(|until| until as u64)).await.map(time))
    }
}

impl DriveHandle {
    pub(super) fn new(cloud: Rc<Cloud>, drive: Rc<Drive>) -> Self {
        Self { cloud, drive }
    }

    fn with(&self, cancel: Promise, work: impl AsyncFnOnce(Rc<Drive>) -> Result<JsValue> + 'static) -> Promise {
        cancellable(cancel, work(self.drive.clone()))
    }

    /// The same, with the path named in any error.
    fn at(
        &self,
        path: String,
        cancel: Promise,
        work: impl AsyncFnOnce(Rc<Drive>, &str) -> Result<JsValue> + 'static,
    ) -> Promise {
        self.with(cancel, async move |drive| {
            work(drive, &path).await.map_err(|error| if path.is_empty() { error } else { error.at(Quoted(&path)) })
        })
    }
}
