//! A drive's bindings.

use std::rc::Rc;

use futures_util::FutureExt;
use js_sys::{Array, Function, Promise};
use wasm_bindgen::prelude::*;

use super::{
    CloudHandle, cancellable,
    content::{TrackInput, content},
    grant_options,
    password::{Password, add_password},
    reference,
};
use crate::{
    Result,
    cloud::drive::{Condition, Data, Drive, Entry, Path, Pause, PutOptions, Share},
    error::{Quoted, error},
    format::text::{from_hex, to_hex},
    host::TimeSlicer,
    web::{WebClock, field, object, tell, text, to_js},
};

#[wasm_bindgen(typescript_custom_section)]
const TYPES: &str = "
export interface RawEntry { id: string; path: string; size: number; type: string; lastModified: number; metadata: string; version: string }
export interface RawShare { path: string; link: string; expires?: number }
export interface RawChanges { sequence: number; changes: [path: string, entry?: RawEntry][]; isPartial: boolean }
export interface RawPutOptions {
  type: string | undefined; lastModified: number | undefined; metadata: string | undefined; ifVersion: string | undefined
}";

fn entry_to_js(entry: &Entry) -> JsValue {
    object(&[
        ("id", entry.content.file.to_string().into()),
        ("path", entry.path.text().into()),
        ("size", (entry.size as f64).into()),
        ("type", entry.media_type.as_str().into()),
        ("lastModified", (entry.modified as f64).into()),
        ("metadata", entry.metadata.as_str().into()),
        ("version", to_hex(&entry.version).into()),
    ])
    .into()
}

fn time(time: Option<u64>) -> JsValue {
    time.map(|time| time as f64).into()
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

fn put_options(options: &JsValue) -> Result<PutOptions> {
    Ok(PutOptions {
        media_type: text(options, "type"),
        modified: field(options, "lastModified").and_then(|time| time.as_f64()).map(|time| time as i64),
        metadata: text(options, "metadata").unwrap_or_default(),
        condition: condition(text(options, "ifVersion"))?,
    })
}

#[wasm_bindgen]
impl CloudHandle {
    /// See [`Cloud::drive`](crate::cloud::Cloud::drive).
    #[wasm_bindgen(unchecked_return_type = "Promise<DriveHandle>")]
    pub fn drive(&self, name: String, cancel: Promise) -> Promise {
        let cloud = self.cloud.clone();
        cancellable(cancel, async move { Ok(DriveHandle(cloud.drive(&name).await?).into()) })
    }
}

/// A [`Drive`].
#[wasm_bindgen]
pub struct DriveHandle(Rc<Drive>);

/// A [`Pause`]. Freeing it ends the pause.
#[wasm_bindgen]
pub struct PauseHandle {
    _pause: Rc<Pause>,
}

#[wasm_bindgen]
impl DriveHandle {
    /// See [`Drive::sequence`].
    pub fn sequence(&self) -> f64 {
        self.0.sequence() as f64
    }

    /// See [`Drive::paid_until`].
    #[wasm_bindgen(js_name = paidUntil)]
    pub fn paid_until(&self) -> Option<f64> {
        self.0.paid_until().map(|until| until as f64)
    }

    /// See [`Drive::look`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn look(&self, cancel: Promise) -> Promise {
        self.with(cancel, async |drive| to_js(&drive.look().await?))
    }

    /// See [`Drive::put`], for new content.
    #[wasm_bindgen(unchecked_return_type = "Promise<RawEntry>")]
    pub fn put(
        &self,
        path: String,
        inputs: Vec<TrackInput>,
        is_folder: bool,
        #[wasm_bindgen(unchecked_param_type = "RawPutOptions")] options: JsValue,
        on_progress: Function,
        cancel: Promise,
    ) -> Promise {
        self.at(path, cancel, async move |drive, path| {
            let size = inputs.iter().try_fold(0u64, |sum, input| Some(sum.saturating_add(input.known_size()? as u64)));
            let report = |progress| tell(&on_progress, &to_js(&progress).unwrap_or_default());
            let data = Data::New(content(inputs, is_folder), size);
            Ok(entry_to_js(&drive.put(path, data, put_options(&options)?, &report).await?))
        })
    }

    /// See [`Drive::put`], for a stored file.
    #[wasm_bindgen(unchecked_return_type = "Promise<RawEntry>")]
    pub fn copy(
        &self,
        path: String,
        file: JsValue,
        #[wasm_bindgen(unchecked_param_type = "RawPutOptions")] options: JsValue,
        cancel: Promise,
    ) -> Promise {
        self.at(path, cancel, async move |drive, path| {
            Ok(entry_to_js(&drive.put(path, Data::Stored(reference(&file)?), put_options(&options)?, &|_| {}).await?))
        })
    }

    /// See [`Drive::stat`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawEntry>")]
    pub fn stat(&self, path: String, cancel: Promise) -> Promise {
        self.at(path, cancel, async |drive, path| Ok(entry_to_js(&drive.stat(path).await?)))
    }

    /// See [`Drive::rename`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawEntry>")]
    pub fn rename(
        &self,
        from: String,
        to: String,
        if_version: Option<String>,
        replace: bool,
        cancel: Promise,
    ) -> Promise {
        let target = if replace { Condition::Any } else { Condition::Absent };
        self.at(from, cancel, async move |drive, from| {
            Ok(entry_to_js(&drive.rename(from, &to, condition(if_version)?, target).await?))
        })
    }

    /// See [`Drive::remove`].
    #[wasm_bindgen(unchecked_return_type = "Promise<void>")]
    pub fn remove(&self, path: String, if_version: Option<String>, cancel: Promise) -> Promise {
        self.at(path, cancel, async |drive, path| to_js(&drive.remove(path, condition(if_version)?).await?))
    }

    /// See [`Drive::list`].
    #[wasm_bindgen(unchecked_return_type = "Promise<[entries: RawEntry[], next?: string]>")]
    pub fn list(&self, prefix: String, from: Option<String>, cancel: Promise) -> Promise {
        self.at(prefix, cancel, async |drive, prefix| {
            let (entries, next) = drive.list(prefix, from).await?;
            Ok(Array::of2(&entries.iter().map(entry_to_js).collect::<Array>(), &next.into()).into())
        })
    }

    /// See [`Drive::changes_since`].
    #[wasm_bindgen(unchecked_return_type = "Promise<RawChanges>")]
    pub fn changes(&self, since: f64, cancel: Promise) -> Promise {
        self.with(cancel, async move |drive| {
            let (found, changes, mut slicer) =
                (drive.changes_since(since as u64).await?, Array::new(), TimeSlicer::new(&WebClock));
            for (path, entry) in &found.changes {
                slicer.yield_if_due().await;
                changes.push(&Array::of2(&path.text().into(), &entry.as_ref().map(entry_to_js).unwrap_or_default()));
            }
            let sequence = (found.sequence as f64).into();
            Ok(object(&[("sequence", sequence), ("changes", changes.into()), ("isPartial", found.is_partial.into())])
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
            object(&[("path", path.text().into()), ("link", share.link.into()), ("expires", time(share.expires))])
        };
        self.with(cancel, async move |drive| {
            Ok(drive.shares().await?.into_iter().map(describe).collect::<Array>().into())
        })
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

    /// See [`Drive::pause`].
    #[wasm_bindgen(unchecked_return_type = "Promise<PauseHandle>")]
    pub fn pause(&self, cancel: Promise) -> Promise {
        self.with(cancel, async |drive| Ok(PauseHandle { _pause: drive.pause().await? }.into()))
    }
}

impl DriveHandle {
    fn with(&self, cancel: Promise, work: impl AsyncFnOnce(Rc<Drive>) -> Result<JsValue> + 'static) -> Promise {
        cancellable(cancel, work(self.0.clone()))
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
